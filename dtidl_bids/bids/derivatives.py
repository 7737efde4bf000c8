"""Writing derivatives and their sidecars."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dtidl_bids.bids.images import write_image
from dtidl_bids.bids.inputs import Input
from dtidl_bids.bids.names import map_name
from dtidl_bids.bids.text import read_json
from dtidl_bids.core.errors import OutputError
from dtidl_bids.core.files import write_json, write_text
from dtidl_bids.core.frames import array_to_scanner
from dtidl_bids.core.types import Array, Json
from dtidl_bids.estimators.maps import TensorMaps, present, rotated
from dtidl_bids.noddi.fit import NoddiMaps
from dtidl_bids.version import __version__

FORMAT_VERSION = 1
NAME = "dtidl-bids"
# These no longer hold once a series is reoriented, merged and resampled.
OUTDATED_KEYS = (
    *("PhaseEncodingDirection", "PhaseEncodingAxis", "SliceEncodingDirection", "SliceTiming", "IntendedFor"),
    *("B0FieldIdentifier", "B0FieldSource", "MultipartID", "ImageOrientationPatientDICOM"),
)
NOT_YET_BIDS = (
    *("*.html", "logs/", "models/", "figures", "group_*", "nodes.csv", "subjects.csv"),
    *("*_dwi.bval", "*_dwi.bvec"),
    *(f"*_{suffix}.*" for suffix in ("dwimap", "dwiref", "timeseries", "fieldmap", "tractography", "connectome", "qc")),
)
METHODS = {
    "wlls": "Weighted linear least squares",
    "dodti": "DoDTI: weighted least squares with a learned denoiser, by unrolled ADMM",
    "flexdti": "FlexDTI: dynamic convolution and a U-Net",
    "transformer": "Transformer-DTI: self-attention over 5x5x5 patches",
    "superdti": "SuperDTI: a residual encoder-decoder, with no tensor fit",
    "medn": "NODDI by MEDN: unrolled sparse coding and a normalised read-out",
    "dictionary": "NODDI by a convex dictionary fit",
}


def _oriented(kind: str, **extra: int) -> Json:
    return {"OrientationEncoding": {"Type": kind, "EncodingAxis": 3, "Reference": "xyz", **extra}}


_DIFFUSIVITY = {"Units": "mm^2/s"}
# The label in the file name, and the sidecar's own fields.
PARAMETERS: dict[str, tuple[str, Json]] = {
    "tensor": (
        "diffusivity",
        {"Description": "Tensor: xx xy xz yy yz zz"} | _DIFFUSIVITY | _oriented("tensor", TensorRank=2),
    ),
    "fa": ("fa", {"Description": "Fractional anisotropy"}),
    "md": ("md", {"Description": "Mean diffusivity"} | _DIFFUSIVITY),
    "ad": ("ad", {"Description": "Axial diffusivity"} | _DIFFUSIVITY),
    "rd": ("rd", {"Description": "Radial diffusivity"} | _DIFFUSIVITY),
    "v1": ("v1", {"Description": "Principal direction"} | _oriented("unit3vector")),
    "colfa": ("colfa", {"Description": "FA coloured by the principal direction"} | _oriented("dec")),
    "fa_uncertainty": ("fauncertainty", {"Description": "Half the width of a 90% interval around FA"}),
    "icvf": ("icvf", {"Description": "Intra-cellular fraction of the tissue"}),
    "isovf": ("isovf", {"Description": "Free-water fraction of the voxel"}),
    "odi": ("odi", {"Description": "Orientation dispersion index"}),
    "rmse": ("rmse", {"Description": "Root mean square residual of S / S0, against the model with these values"}),
}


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
    if not (output / ".bidsignore").exists():
        write_text(output / ".bidsignore", "".join(f"{pattern}\n" for pattern in NOT_YET_BIDS))


def sources(inputs: Sequence[Input]) -> list[str]:
    return [f"bids:raw:{image.relative}" for image in dict.fromkeys(inputs)]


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
        if polarity and all(run.encoding.polarity == polarity for run in runs):
            shared["PhaseEncodingDirection"] = "ijk"[axis] + ("-" if polarity < 0 else "")
        else:
            shared["PhaseEncodingAxis"] = "ijk"[axis]
    return shared | {"SliceEncodingDirection": "ijk"[first.encoding.slice_axis]}


def write_volume(folder: Path, name: str, data: Array, affine: Array, sidecar: Json) -> None:
    write_image(folder / f"{name}.nii.gz", data, affine)
    write_sidecar(folder, name, sidecar)


def write_sidecar(folder: Path, name: str, sidecar: Json) -> None:
    write_json(folder / f"{name}.json", sidecar | {"FormatVersion": FORMAT_VERSION})


def write_maps(
    folder: Path, source: str, method: str, maps: TensorMaps, affine: Array, details: Json, sidecar: Json
) -> None:
    """`maps` are along array axes, and are written along scanner axes."""
    volumes = present(rotated(maps, array_to_scanner(affine)))
    if "v1" in volumes:
        volumes["colfa"] = np.abs(volumes["v1"]) * volumes["fa"][..., None]
    for key, data in volumes.items():
        name = map_name(source, PARAMETERS[key][0], method)
        write_volume(folder, name, data, affine, map_sidecar(key, method, details) | sidecar)


def write_noddi(
    folder: Path, source: str, method: str, maps: NoddiMaps, affine: Array, details: Json, sidecar: Json
) -> None:
    for key, data in vars(maps).items():
        name = map_name(source, key, method, "noddi")
        write_volume(folder, name, data, affine, map_sidecar(key, method, details) | sidecar)


def map_sidecar(key: str, method: str, details: Json) -> Json:
    parameters = ({"FitMethod": "wls"} if method == "wlls" else {}) | details
    return PARAMETERS[key][1] | {"Model": {"Description": METHODS[method], "Parameters": parameters}}
