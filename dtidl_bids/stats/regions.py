"""Maps summed up in regions of their own grid."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dtidl_bids.base.types import Array

# The part of a region that a scan covers is no fair sample of it.
MIN_IN_VIEW = 0.5
STATISTICS: dict[str, Callable[[Array], Any]] = {"mean": np.mean, "median": np.median, "sd": np.std}


@dataclass(frozen=True, eq=False)
class Region:
    """`voxels` are flat indices into the maps; None for a region that was not found."""

    index: int
    name: str
    voxels: Array | None
    in_view: float = np.nan


def summarise(regions: list[Region], maps: dict[str, Array]) -> dict[str, list[float]]:
    """By column, a value for each region: NaN for one that is out of view."""
    seen = [None if region.in_view < MIN_IN_VIEW else region.voxels for region in regions]
    columns = {"voxels": [np.nan if voxels is None else len(voxels) for voxels in seen]}
    for name, volume in maps.items():
        flat = volume.ravel().astype(float)
        for label, statistic in STATISTICS.items():
            columns[f"{name}_{label}"] = [
                np.nan if v is None or not len(v) else float(statistic(flat[v])) for v in seen
            ]
    return columns


def label_image(regions: list[Region], shape: tuple[int, ...]) -> Array:
    """Where regions overlap, the smallest shows."""
    labels = np.zeros(shape, dtype=np.int32)
    placed = [(region.voxels, region.index) for region in regions if region.voxels is not None]
    for voxels, index in sorted(placed, key=lambda pair: -len(pair[0])):
        labels.flat[voxels] = index
    return labels
