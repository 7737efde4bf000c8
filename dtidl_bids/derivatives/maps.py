"""Writing tensor and NODDI maps."""

from pathlib import Path

import numpy as np

from dtidl_bids.base.types import Array, Json
from dtidl_bids.core.frames import array_to_scanner
from dtidl_bids.derivatives.images import write_volume
from dtidl_bids.derivatives.names import map_name
from dtidl_bids.estimators.maps import TensorMaps, present, rotated
from dtidl_bids.noddi.fit import NoddiMaps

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
