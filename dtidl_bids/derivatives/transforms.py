"""Writing transforms in ITK's formats.

A file named from-A_to-B resamples an image of A onto B. It therefore takes points of B to A, in LPS mm.
"""

from pathlib import Path

import numpy as np

from dtidl_bids.base.files import atomic, write_text
from dtidl_bids.base.types import Array, Json
from dtidl_bids.core.frames import voxel_sizes
from dtidl_bids.derivatives.sidecars import write_sidecar
from dtidl_bids.registration.warp import Warp

SCAN = "dwiref"
LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
# Beyond its grid ITK takes a displacement to be zero, where a `Warp` continues it.
PADDING = 2


def write_rigid(folder: Path, source: str, space: str, scan_to_space: Array, sidecar: Json) -> None:
    for start, end, matrix in ((space, SCAN, scan_to_space), (SCAN, space, np.linalg.inv(scan_to_space))):
        name = _describe(folder, source, start, end, sidecar)
        lines = [
            "#Insight Transform File V1.0",
            "#Transform 0",
            "Transform: AffineTransform_double_3_3",
            "Parameters: " + " ".join(f"{value:.10g}" for value in _parameters(matrix)),
            "FixedParameters: 0 0 0",
        ]
        write_text(folder / f"{name}.txt", "\n".join(lines) + "\n")


def write_warps(folder: Path, source: str, space: str, to_space: Warp, to_scan: Warp, sidecar: Json) -> None:
    """The warps are named by where they take points."""
    for start, end, warp in ((space, SCAN, to_space), (SCAN, space, to_scan)):
        _write_composite(folder / f"{_describe(folder, source, start, end, sidecar)}.h5", warp)


def _describe(folder: Path, source: str, start: str, end: str, sidecar: Json) -> str:
    name = f"{source}_from-{start}_to-{end}_mode-image_xfm"
    words = f"ITK transform. It resamples an image of {start} onto {end}, and takes points of {end} to {start}"
    write_sidecar(folder, name, {"Description": words} | sidecar)
    return name


def _parameters(matrix: Array) -> Array:
    turned = LPS @ matrix @ LPS
    return np.r_[turned[:3, :3].ravel(), turned[:3, 3]]


def _write_composite(path: Path, warp: Warp) -> None:
    import h5py

    # The last transform acts first, so the displacement is the one that precedes the matrix.
    field = np.tensordot(LPS[:3, :3] @ np.linalg.inv(warp.matrix[:3, :3]), warp.displacement, axes=1)
    field, grid = np.pad(field, [(0, 0)] + [(PADDING, PADDING)] * 3, mode="edge"), LPS @ warp.affine
    origin, spacing = grid[:3] @ [-PADDING, -PADDING, -PADDING, 1], voxel_sizes(grid)
    parts = {
        "CompositeTransform": None,
        "AffineTransform": (_parameters(warp.matrix), np.zeros(3)),
        "DisplacementFieldTransform": (
            field.T,
            np.r_[field.shape[1:], origin, spacing, (grid[:3, :3] / spacing).ravel()],
        ),
    }
    with atomic(path) as draft, h5py.File(draft, "w", locking=False) as file:
        for number, (kind, values) in enumerate(parts.items()):
            group = file.create_group(f"TransformGroup/{number}")
            label = np.array([f"{kind}_float_3_3"], dtype=h5py.string_dtype("ascii"))
            group.create_dataset("TransformType", data=label, track_times=False)
            if values:
                group.create_dataset("TransformParameters", data=values[0].astype("f4").ravel(), track_times=False)
                group.create_dataset("TransformFixedParameters", data=values[1], track_times=False)
