"""The last net: masks and maps that no living human brain gives."""

import numpy as np

from dtidl_bids.base.types import Array
from dtidl_bids.core.tensor import MIN_DIFFUSIVITY

# Medians over the brain. Adults give 0.65 to 0.9 um^2/ms and an FA of 0.15 to 0.3; newborns up to 1.6, and 0.1.
MD_RANGE = (0.3, 2.5)
MAX_TISSUE_MD = 1.6
FA_RANGE = (0.03, 0.6)
MAX_DEGENERATE = 0.1
# Front to back, in mm: a preterm infant's brain is about 80, and an adult's 180.
LENGTH_RANGE = (70.0, 240.0)
MAX_ML = 2300.0


def impossible(md: Array, fa: Array | None) -> list[str]:
    """Why the values within the mask cannot be a brain's, if so."""
    found, median = [], 1000 * float(np.median(md))
    # In severe hydrocephalus most of the mask is fluid, and yet some of it is tissue.
    if median < MD_RANGE[0] or (median > MD_RANGE[1] and 1000 * np.percentile(md, 10) > MAX_TISSUE_MD):
        found.append(f"the median MD is {median:.2g} µm²/ms. Check the b-values, their unit, and the volumes' scaling")
    elif (share := float((md <= 2 * MIN_DIFFUSIVITY).mean())) > MAX_DEGENERATE:
        found.append(f"{share:.0%} of the voxels show no diffusion. Check the b0 volumes and the mask")
    if fa is not None and (np.median(fa) > FA_RANGE[1] or np.percentile(fa, 90) < 2 * FA_RANGE[0]):
        found.append(f"the median FA is {np.median(fa):.2f}. Check that the table is this series', and in its order")
    return found


def mask_doubts(mask: Array, voxel_sizes: Array) -> list[str]:
    spans = [np.ptp(np.flatnonzero(mask.any(axis=tuple({0, 1, 2} - {axis})))) + 1 for axis in range(3)]
    length, volume = float((voxel_sizes * spans).max()), float(mask.sum() * voxel_sizes.prod() / 1000)
    if LENGTH_RANGE[0] <= length <= LENGTH_RANGE[1] and volume <= MAX_ML:
        return []
    return [
        f"The brain mask is {length:.0f} mm long and holds {volume:.3g} ml, which is too "
        f"{'small' if length < LENGTH_RANGE[0] else 'large'} for a human brain: check it, and the header's voxel size."
    ]
