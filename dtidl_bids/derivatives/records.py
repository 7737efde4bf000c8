"""The record of what happened to each scan, in logs/. Reports are built from these and the derivatives."""

import shutil
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from pathlib import Path

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.base.files import atomic, remove_drafts, write_json
from dtidl_bids.base.types import Json
from dtidl_bids.core.settings import B0_THRESHOLD
from dtidl_bids.derivatives.names import FIGURE_ENDING, figures_folder, scan_folder
from dtidl_bids.inputs.names import Entities, stem
from dtidl_bids.inputs.text import read_json
from dtidl_bids.version import __version__

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Record:
    entities: Entities
    sources: list[str]
    command: str
    error: str | None = None
    acquisition: Json = field(default_factory=dict)
    protocol: str = ""
    b0_threshold: float = B0_THRESHOLD
    steps: list[Json] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # Those of the warnings that call for a look at the scan.
    doubts: list[str] = field(default_factory=list)
    # Those that fail it.
    faults: list[str] = field(default_factory=list)
    unused: dict[str, str] = field(default_factory=dict)
    # By the method that ran: its details, as in the sidecars.
    estimates: dict[str, Json] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    device: str = ""
    version: str = __version__
    libraries: dict[str, str] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return stem(self.entities)

    def facts(self) -> Json:
        return vars(self) | {"name": self.name}


def log_folder(output: Path, subject: str) -> Path:
    return output / "logs" / f"sub-{subject}"


def recorded_subjects(output: Path) -> list[str]:
    return sorted({path.parent.name.removeprefix("sub-") for path in output.glob("logs/sub-*/*_record.json")})


def read_records(output: Path, subject: str) -> list[Record]:
    return [_read(path) for path in sorted(log_folder(output, subject).glob("sub-*_record.json"))]


def _read(path: Path) -> Record:
    content = read_json(path)
    if (version := content.pop("format_version", None)) != FORMAT_VERSION:
        raise BadFileError(path, f"its format version is {version}, and this release reads {FORMAT_VERSION}")
    try:
        return Record(**content)
    except TypeError as error:
        raise BadFileError(path, "it is not a record that this program wrote") from error


def write_records(output: Path, subject: str, records: list[Record]) -> None:
    """Earlier records of the same input files go, since those files are now told of here."""
    folder, sources = log_folder(output, subject), {source for record in records for source in record.sources}
    for record in records:
        remove_drafts(path := folder / f"{record.name}_record.json")
        write_json(path, {"format_version": FORMAT_VERSION} | asdict(record))
    for old in read_records(output, subject):
        if old.name not in {record.name for record in records} and (not old.sources or sources & set(old.sources)):
            (folder / f"{old.name}_record.json").unlink(missing_ok=True)


def publish(staged: list[Path], output: Path, entities: Entities) -> list[str]:
    """Copy a scan's finished files into the derivatives. None takes its name before all have been copied."""
    files = {file.name: file for file in staged}
    with ExitStack() as drafts:
        for name, file in files.items():
            folder = figures_folder(entities) if name.endswith(FIGURE_ENDING) else scan_folder(entities)
            remove_drafts(output / folder / name)
            shutil.copyfile(file, drafts.enter_context(atomic(output / folder / name)))
    return sorted(files)
