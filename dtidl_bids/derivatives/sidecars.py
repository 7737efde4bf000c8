"""What derivatives say of themselves: the dataset's description, and each file's sidecar."""

from collections.abc import Sequence
from pathlib import Path

from dtidl_bids.base.errors import OutputError
from dtidl_bids.base.files import write_json, write_text
from dtidl_bids.base.types import Json
from dtidl_bids.inputs.series import POLARITY, Input
from dtidl_bids.inputs.text import read_json, read_text
from dtidl_bids.version import __version__

FORMAT_VERSION = 1
NAME = "dtidl-bids"
# These no longer hold once a series is reoriented, merged and resampled.
OUTDATED_KEYS = (
    *("PhaseEncodingDirection", "PhaseEncodingAxis", "SliceEncodingDirection", "SliceTiming", "IntendedFor"),
    *("B0FieldIdentifier", "B0FieldSource", "MultipartID", "ImageOrientationPatientDICOM", "SpatialReference"),
)
NOT_YET_BIDS = (
    *("*.html", "logs/", "models/", "figures", "group_*", "nodes.csv", "regions.csv", "subjects.csv"),
    *("*_scalarstats.*", "skeleton/"),
    *("*_dwi.bval", "*_dwi.bvec", "*_xfm.*", "*_desc-brain_T1w.*"),
    *(f"*_{suffix}.*" for suffix in ("dwimap", "dwiref", "timeseries", "fieldmap", "tractography", "connectome", "qc")),
)


def describe_dataset(output: Path, source: Path) -> None:
    path = output / "dataset_description.json"
    before = read_json(path) if path.exists() else None
    if before is not None:
        makers = before.get("GeneratedBy")
        if not isinstance(makers, list) or not any(isinstance(m, dict) and m.get("Name") == NAME for m in makers):
            raise OutputError(f"{output}: it holds another dataset; choose a folder of its own for the derivatives")
    description = {
        "Name": f"{NAME} derivatives of {source.name}",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": NAME, "Version": __version__}],
        "DatasetLinks": {"raw": source.as_uri()},
        "FormatVersion": FORMAT_VERSION,
    }
    # What a user added, such as Authors, stays.
    write_json(
        path,
        description | ({k: v for k, v in (before or {}).items() if k not in description}),
    )
    write_bidsignore(output)


def write_bidsignore(output: Path) -> None:
    """The user's own lines stay."""
    ignore = output / ".bidsignore"
    lines = read_text(ignore).splitlines() if ignore.exists() and ignore.stat().st_size else []
    if lacking := [pattern for pattern in NOT_YET_BIDS if pattern not in lines]:
        write_text(ignore, "".join(f"{line}\n" for line in lines + lacking))


def sources(inputs: Sequence[Input]) -> list[str]:
    return [f"bids:raw:{image.relative}" for image in dict.fromkeys(inputs)]


def space_metadata(run: Input) -> Json:
    """What BIDS asks of every file that inherits the run's `space` or `res`, as those of QSIPrep's ACPC do."""
    keys = {"space": "SpatialReference", "res": "Resolution"}
    values = {"space": sources([run])[0], "res": f"That of {run.path.name}"}
    return {keys[entity]: values[entity] for entity in keys if entity in run.entities}


def shared_metadata(runs: Sequence[Input]) -> Json:
    """What all runs' sidecars agree on and is still true, with the phase axis restated for LAS storage."""
    first = runs[0]
    shared = {
        key: value
        for key, value in first.metadata.items()
        if key not in OUTDATED_KEYS and all(run.metadata.get(key) == value for run in runs)
    }
    axis, polarity = first.encoding.phase_axis, first.encoding.polarity
    if axis is not None and all(run.encoding.phase_axis == axis for run in runs):
        if polarity and all(run.encoding.polarity == polarity and POLARITY not in run.assumed for run in runs):
            shared["PhaseEncodingDirection"] = "ijk"[axis] + ("-" if polarity < 0 else "")
        else:
            shared["PhaseEncodingAxis"] = "ijk"[axis]
    return shared | {"SliceEncodingDirection": "ijk"[first.encoding.slice_axis]}


def write_sidecar(folder: Path, name: str, sidecar: Json) -> None:
    write_json(folder / f"{name}.json", sidecar | {"FormatVersion": FORMAT_VERSION})
