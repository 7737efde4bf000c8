"""The record of what happened to each scan, in logs/. Reports are built from these and the derivatives."""

import shutil
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.base.files import atomic, json_text, remove_drafts, write_json
from dtidl_bids.base.types import Json
from dtidl_bids.core.settings import B0_THRESHOLD
from dtidl_bids.derivatives.names import FIGURE_ENDING, figures_folder, scan_folder
from dtidl_bids.inputs.names import Entities, Name, stem
from dtidl_bids.inputs.text import read_json
from dtidl_bids.version import __version__

FORMAT_VERSION = 1
RECORD_ENDING = "_record.json"
FAILURE_ENDING = "_failure.json"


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
    """A finished scan has a doubt if a later run of it failed."""
    records = []
    for path in _record_files(output, subject):
        record = _read(path)
        if (later := _failure_file(path)).exists():
            failure = _read(later)
            doubt = f"These results are an earlier run's. A later one failed: {failure.error}"
            record = replace(record, warnings=[*record.warnings, doubt], doubts=[*record.doubts, doubt])
        records.append(record)
    return records


def _record_files(output: Path, subject: str) -> list[Path]:
    return sorted(log_folder(output, subject).glob(f"sub-*{RECORD_ENDING}"))


def _failure_file(record_file: Path) -> Path:
    return record_file.with_name(record_file.name.removesuffix(RECORD_ENDING) + FAILURE_ENDING)


def _read(path: Path) -> Record:
    content = read_json(path)
    if (version := content.pop("format_version", None)) != FORMAT_VERSION:
        raise BadFileError(path, f"its format version is {version}, and this release reads {FORMAT_VERSION}")
    try:
        return Record(**content)
    except TypeError as error:
        raise BadFileError(path, "it is not a record that this program wrote") from error


def write_record(output: Path, record: Record) -> None:
    """It replaces earlier records of the same input files, since those are now told of here."""
    path = log_folder(output, record.entities["sub"]) / f"{record.name}{RECORD_ENDING}"
    _write(path, record)
    _failure_file(path).unlink(missing_ok=True)
    for old_path, old in _stored(output, record.entities["sub"]).items():
        if old_path != path and (not old.sources or set(record.sources) & set(old.sources)):
            old_path.unlink(missing_ok=True)
            _failure_file(old_path).unlink(missing_ok=True)


def write_failure(output: Path, failure: Record) -> None:
    """Of a scan that wrote nothing. An earlier run's derivatives are still whole, so its record stays beside this."""
    finished = [
        path
        for path, old in _stored(output, failure.entities["sub"]).items()
        if not old.error and (old.name == failure.name or set(failure.sources) & set(old.sources))
    ]
    for path in finished:
        _write(_failure_file(path), failure)
    if not finished:
        write_record(output, failure)


def _write(path: Path, record: Record) -> None:
    remove_drafts(path)
    write_json(path, {"format_version": FORMAT_VERSION} | asdict(record))


def _stored(output: Path, subject: str) -> dict[Path, Record]:
    """Those that can be read. A damaged one is replaced by its scan's next run, and until then its readers name it."""
    records = {}
    for path in _record_files(output, subject):
        with suppress(BadFileError):
            records[path] = _read(path)
    return records


def publish(staged: list[Path], output: Path, entities: Entities, of_space: Json) -> list[str]:
    """Copy a scan's finished files into the derivatives. None takes its name before all have been copied.

    `of_space` is added to the sidecars of the files that lie in the input's own space.
    """
    files = {file.name: file for file in staged}
    with ExitStack() as drafts:
        for name, file in files.items():
            folder = figures_folder(entities) if name.endswith(FIGURE_ENDING) else scan_folder(entities)
            remove_drafts(output / folder / name)
            draft = drafts.enter_context(atomic(output / folder / name))
            if of_space and file.suffix == ".json" and Name.of(file).entities.get("space") == entities.get("space"):
                draft.write_text(json_text(of_space | read_json(file)), encoding="utf-8", newline="\n")
            else:
                shutil.copyfile(file, draft)
    return sorted(files)
