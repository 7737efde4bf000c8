"""Finding each subject's diffusion series, field maps and T1w images, with pybids."""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from filelock import FileLock

from dtidl_bids.base.errors import (
    BadFileError,
    MissingFileError,
    NothingSelectedError,
    OutputError,
)
from dtidl_bids.base.types import Json
from dtidl_bids.core.gradients import count_directions
from dtidl_bids.core.settings import B0_THRESHOLD
from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.images import read_header
from dtidl_bids.inputs.names import Name
from dtidl_bids.inputs.series import describe
from dtidl_bids.inputs.text import read_json
from dtidl_bids.inputs.validation import require_description
from dtidl_bids.inputs.volumes import images_in

# pybids is imported where it is used, since workers import this file and have no use for it.
if TYPE_CHECKING:
    from bids import BIDSLayout

EXTENSIONS = [".nii", ".nii.gz"]
# As a sidecar's ImageType or a file's label calls them.
SCANNER_MAPS = {"ADC", "EADC", "TRACE", "TRACEW", "FA", "COLFA", "TENSOR", "EXP"}
NOT_MAGNITUDE = {"P", "PHASE", "IMAGINARY"}
FREE_LABELS = ("acq", "rec", "desc")


@dataclass(frozen=True)
class Selection:
    subjects: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    filter_file: Path | None = None
    database: Path | None = None
    validate: bool = True


@dataclass(frozen=True)
class SubjectFiles:
    label: str
    series: list[Path] = field(default_factory=list)
    fieldmaps: list[Path] = field(default_factory=list)
    # File name: why it is no diffusion series.
    passed_over: dict[str, str] = field(default_factory=dict)
    # Of any session.
    t1w: list[Path] = field(default_factory=list)


def discover(dataset: Dataset, selection: Selection) -> list[SubjectFiles]:
    """Its root is absolute. Subjects with no diffusion series are left out, unless they were asked for."""
    root = dataset.root
    if not root.is_dir():
        raise MissingFileError(root, "there is no such folder")
    if selection.validate:
        require_description(dataset)
    filters = read_json(selection.filter_file) if selection.filter_file else {}
    # Other keys are for other programs, so "DWI" would pass unheeded.
    filters = {key.strip().lower(): value for key, value in filters.items()}
    layout = _index(root, selection, with_anat="t1w" in filters or bool(selection.database))
    series = _query(layout, selection, filters.get("dwi"), datatype="dwi", suffix="dwi")
    subjects: dict[str, SubjectFiles] = {}
    for path in series:
        label = path.relative_to(root).parts[0].removeprefix("sub-")
        subject = subjects.setdefault(label, SubjectFiles(label))
        if reason := _not_a_series(dataset, path):
            subject.passed_over[path.name] = reason
        else:
            subject.series.append(path)
    references = _query(layout, selection, filters.get("fmap"), datatype="dwi", suffix="sbref")
    for path in _query(layout, selection, filters.get("fmap"), datatype="fmap") + references:
        owner = subjects.get(path.relative_to(root).parts[0].removeprefix("sub-"))
        if owner and (
            Name.of(path).entities.get("part", "mag") == "mag" or Name.of(path).suffix not in ("epi", "sbref")
        ):
            owner.fieldmaps.append(path)
    # By folder, since an index that an earlier release made holds no T1w.
    anywhen = replace(selection, sessions=())
    allowed = set(_query(layout, anywhen, filters["t1w"], datatype="anat", suffix="T1w")) if "t1w" in filters else None
    for subject in subjects.values():
        for path in images_in(root / f"sub-{subject.label}", "anat", "T1w"):
            if Name.of(path).entities.get("part", "mag") == "mag" and (allowed is None or path in allowed):
                subject.t1w.append(path)
    if not subjects:
        asked = [f"sub-{label}" for label in selection.subjects] + [f"ses-{label}" for label in selection.sessions]
        asked += [str(selection.filter_file)] if selection.filter_file else []
        raise NothingSelectedError(
            f"{root}: no diffusion series (sub-*/[ses-*/]dwi/*_dwi.nii[.gz])"
            + (f" matches {', '.join(asked)}" if asked else " was found")
        )
    return [subjects.get(label, SubjectFiles(label)) for label in sorted({*subjects, *selection.subjects})]


def _not_a_series(dataset: Dataset, path: Path) -> str | None:
    """Converters leave phase images and the scanner's own maps beside the series, often under names like it."""
    entities = Name.of(path).entities
    kinds = set[str]()
    # Planning tells of a bad sidecar, if this is a series, and there it stops no other subject.
    with suppress(Exception):
        kinds.update(re.findall(r"\w+", str(dataset.metadata(path).get("ImageType")).upper()))
    if entities.get("part", "mag") != "mag" or kinds & NOT_MAGNITUDE:
        return "it is not a magnitude image"
    made = (kinds | {entities.get(key, "").upper() for key in FREE_LABELS}) & SCANNER_MAPS
    return f"it is a map that the scanner made ({min(made)})" if made and not _has_directions(dataset, path) else None


def _has_directions(dataset: Dataset, path: Path) -> bool:
    """Whether it is a series whatever it is called: a trace image may have a table too, but with no directions."""
    with suppress(Exception):
        table = describe(dataset, path, B0_THRESHOLD).gradients
        return count_directions(table.bvecs[~table.is_b0]) >= 3
    with suppress(Exception):
        # Too long for a map: a series with a bad table, which planning tells of.
        return read_header(path).volumes > 6
    return False


def _index(root: Path, selection: Selection, with_anat: bool) -> "BIDSLayout":
    from bids import BIDSLayout, BIDSLayoutIndexer

    # Sidecars are not indexed: pybids stops the whole dataset at the first one that is not plain UTF-8 JSON.
    wanted = "|".join(map(re.escape, selection.subjects)) if selection.subjects and not selection.database else "[^/]+"
    others = "func|perf" if with_anat else "anat|func|perf"
    ignore = [re.compile(rf"^/(?!$|sub-({wanted})(/|$))"), re.compile(rf"^/sub-[^/]+/(ses-[^/]+/)?({others})$")]

    def build() -> BIDSLayout:
        indexer = BIDSLayoutIndexer(validate=False, ignore=ignore, index_metadata=False)
        with warnings.catch_warnings(action="ignore"):
            return BIDSLayout(root, validate=False, indexer=indexer, database_path=selection.database)

    if selection.database is None:
        return build()
    try:
        selection.database.mkdir(parents=True, exist_ok=True)
        with FileLock(selection.database / "index.lock"):
            layout = build()
    except OSError as error:
        raise OutputError(f"{selection.database}: cannot hold the index: {error.strerror}") from error
    if Path(layout.root) != root:
        raise BadFileError(selection.database, f"it indexes another dataset, {layout.root}")
    return layout


def _query(layout: "BIDSLayout", selection: Selection, filters: Json | None, **fixed: Any) -> list[Path]:
    source = selection.filter_file or layout.root
    if not isinstance(filters, dict | None):
        raise BadFileError(source, 'each entry must be an object, as in {"dwi": {"acquisition": "short"}}')
    query = {key: _wildcards(value) for key, value in (filters or {}).items()}
    try:
        files = layout.get(return_type="filename", **({"extension": EXTENSIONS} | query | fixed))
    except (ValueError, TypeError) as error:
        raise BadFileError(source, str(error).partition(" If you're sure")[0]) from error
    return [
        path
        for path in sorted(map(Path, files))
        # macOS leaves a hidden file beside each one that it copies.
        if Name.of(path).extension in EXTENSIONS
        and not path.name.startswith(".")
        and (not selection.subjects or Name.of(path).entities.get("sub") in selection.subjects)
        and (not selection.sessions or Name.of(path).entities.get("ses") in selection.sessions)
    ]


def _wildcards(value: Any) -> Any:
    from bids.layout import Query

    if isinstance(value, list):
        return [_wildcards(item) for item in value]
    value = value.strip() if isinstance(value, str) else value
    return {None: Query.NONE, "*": Query.ANY}.get(value, value) if isinstance(value, str | None) else value
