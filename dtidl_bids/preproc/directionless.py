"""Telling what a volume is that has a high b-value and no direction.

Philips appends a trace image in this way, and GE writes its b0 volumes so. Only the signal tells them apart.
"""

from typing import Literal

import numpy as np

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array
from dtidl_bids.core.gradients import SHELL_GAP, Gradients

# The median of |ln(a / b)| up to which two images show the same thing.
SAME_IMAGE = 0.2
# The range of median apparent diffusivity that a brain can show, in mm^2/s.
BRAIN_DIFFUSIVITY = (0.35e-3, 2.0e-3)


def classify(data: Array, gradients: Gradients) -> dict[int, Literal["b0", "trace"]]:
    """Each such volume of an (X, Y, Z, volumes) series, by its number. Raises DataError where it is unclear."""
    blank = gradients.directionless
    directed = ~gradients.is_b0 & ~blank
    if not directed.any():
        raise DataError("none of its diffusion-weighted volumes has a direction")
    weighted = data.mean(axis=3, where=directed)
    signal = np.maximum(data[weighted >= weighted.mean()], 1e-3 * weighted.max() + 1e-30)

    def matches(number: int, volumes: Array) -> bool:
        if not volumes.any():
            return False
        return bool(np.median(np.abs(np.log(signal[:, number] / signal[:, volumes].mean(axis=1)))) < SAME_IMAGE)

    def looks_unweighted(number: int) -> bool:
        if gradients.is_b0.any():
            return matches(number, gradients.is_b0)
        loss = np.log(signal[:, number] / signal[:, directed].mean(axis=1))
        return BRAIN_DIFFUSIVITY[0] < np.median(loss) / gradients.bvals[directed].mean() < BRAIN_DIFFUSIVITY[1]

    kinds: dict[int, Literal["b0", "trace"]] = {}
    for number in map(int, np.flatnonzero(blank)):
        b = gradients.bvals[number]
        is_trace = matches(number, directed & (np.abs(gradients.bvals - b) <= SHELL_GAP))
        if is_trace == looks_unweighted(number):
            raise DataError(
                f"volume {number} (counting from 0) has b = {b:g} but no direction, and its signal does not show "
                "whether it is a b0 or a trace image. If it is a b0, write 0 for it; otherwise remove it"
            )
        kinds[number] = "trace" if is_trace else "b0"
    return kinds
