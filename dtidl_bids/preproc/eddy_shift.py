"""Telling the shift that eddy currents give a whole volume from a movement of the head.

Along the phase axis the two look alike in any one volume. But eddy currents follow the gradient, and a head does not.
"""

import numpy as np
from scipy import special

from dtidl_bids.base.types import Array
from dtidl_bids.core.gradients import Gradients

# The chance that a head's own movement follows the gradients well enough to be taken for eddy currents.
SIGNIFICANCE = 0.01


def eddy_shift(shifts: Array, table: Gradients) -> Array:
    """Of one run's shifts along one axis, the part that is linear in the gradient; zero unless that is beyond chance.

    It is fitted to the steps between volumes, since a head stays where it went.
    """
    gradients = table.bvecs * np.sqrt(np.where(table.is_b0, 0, table.bvals))[:, None]
    design, steps = np.diff(gradients, axis=0), np.diff(shifts)
    terms = design.shape[1]
    freedom = len(steps) - terms
    if freedom < 1:
        return np.zeros(len(shifts))
    per_gradient = np.linalg.lstsq(design, steps)[0]
    explained = np.square(design @ per_gradient).sum()
    left = np.square(steps - design @ per_gradient).sum()
    if explained / terms <= special.fdtri(terms, freedom, 1 - SIGNIFICANCE) * left / freedom:
        return np.zeros(len(shifts))
    return gradients @ per_gradient
