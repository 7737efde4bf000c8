"""Telling whether an image's values are a mask's, and which voxels they mark."""

from dataclasses import dataclass

import numpy as np

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array

# What stands for "inside" in a map of fractions, percentages or bytes.
FULL_SCALES = (1, 100, 255)
# Of the full scale. Splines and sinc kernels overshoot a step by up to about this.
OVERSHOOT = 0.25
# Of the voxels over half the scale, those near its top. A mask has such a core, and FA or a T1w has none.
NEAR_FULL = 0.9
MIN_CORE = 0.2
# Of neighbouring voxels that are both marked, those with the same value. Noise leaves few in an image.
MIN_ALIKE = 0.6


@dataclass(frozen=True, eq=False)
class Marked:
    voxels: Array
    # How values other than one number and zero were read.
    note: str = ""


def marked(data: Array) -> Marked:
    """Raises DataError for an image that is no mask.

    >>> marked(np.array([[[0, 255, 255]]])).voxels.ravel()
    array([False,  True,  True])
    """
    values = np.unique(data[data != 0])
    if not len(values):
        return Marked(data != 0, "is empty")
    lowest, highest = float(values[0]), float(values[-1])
    if lowest > 0 and np.isclose(lowest, highest, rtol=1e-3):
        return Marked(data != 0)
    whole = lowest > 0 and np.allclose(values, values.round(), atol=1e-2)
    full = next((full for full in FULL_SCALES if _has_core(data, full)), None)
    # An interpolated mask is even in its core alone, and labels are even throughout.
    rim = data if full is None else np.where(data < NEAR_FULL * full, data, 0)
    if whole and _alike_share(rim) >= MIN_ALIKE:
        return Marked(data != 0, f"holds {len(values)} labels, which are all taken")
    if full:
        return Marked(data > full / 2, f"holds values between 0 and {full}, and is cut at {full / 2:g}")
    raise DataError(
        f"it is not a mask: it holds {len(values)} values from {lowest:.3g} to {highest:.3g}, as an image does. "
        "Save 1 inside and 0 outside"
    )


def _has_core(data: Array, full: int) -> bool:
    in_range = data.min() >= -OVERSHOOT * full and NEAR_FULL * full <= data.max() <= (1 + OVERSHOOT) * full
    return in_range and (data >= NEAR_FULL * full).sum() >= MIN_CORE * (data > full / 2).sum()


def _alike_share(data: Array) -> float:
    pairs = alike = 0
    for axis in range(3):
        lines = np.moveaxis(data, axis, 0)
        both = (lines[1:] != 0) & (lines[:-1] != 0)
        pairs += both.sum()
        alike += (both & (lines[1:] == lines[:-1])).sum()
    return alike / pairs if pairs else 1.0
