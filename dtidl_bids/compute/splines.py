"""Smooth fields as cubic B-splines on a grid."""

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor

from dtidl_bids.base.types import Array
from dtidl_bids.compute.filters import along


def spline_bases(shape: tuple[int, ...], spacings: Array, device: torch.device) -> list[Tensor]:
    """For each axis, (voxels, coefficients). Knots are `spacings` voxels apart."""
    bases = []
    for length, spacing in zip(shape, np.maximum(spacings, 1.5), strict=True):
        intervals = int((length - 1) / spacing) + 1
        knots = (np.arange(-3, intervals + 4) - intervals / 2) * spacing + (length - 1) / 2
        matrix = BSpline.design_matrix(np.arange(length), knots, 3).toarray()
        bases.append(torch.as_tensor(matrix, dtype=torch.float32, device=device))
    return bases


def expand(coefficients: Tensor, bases: list[Tensor]) -> Tensor:
    """The field, scaled so that coefficients of unit length move it by about 1 however many they are."""
    field = coefficients * coefficients.numel() ** 0.5
    for axis, basis in enumerate(bases):
        field = along(field, basis, axis)
    return field
