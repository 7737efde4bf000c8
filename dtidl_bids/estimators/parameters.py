"""The seven parameter maps that the networks work on, as (batch, 7, X, Y, Z).

They are ln S0, the mean log signal at the scan's mean b-value, and five orthonormal components of the traceless
part of b * D. Their noise is nearly independent, and they read the same at every b-value.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dtidl_bids.base.types import Array
from dtidl_bids.core.gradients import Gradients, quadratic_terms
from dtidl_bids.core.tensor import DUAL, IDENTITY, TRACELESS


@dataclass(frozen=True)
class Measurement:
    """What a network is given. The batch shares its numbers of b0 and weighted volumes; the b0 come first."""

    signal: Tensor  # (batch, volumes, X, Y, Z)
    design: Tensor  # (batch, volumes, 7): log signal = design @ parameters
    directions: Tensor  # (batch, volumes, 3)
    mask: Tensor  # (batch, 1, X, Y, Z), 0 or 1
    b0_count: int
    voxel_sizes: Tensor  # (batch, 3), in mm


def design_matrix(gradients: Gradients) -> Array:
    weighting = gradients.bvals[:, None] / gradients.mean_b * np.linalg.norm(gradients.bvecs, axis=1, keepdims=True)
    return np.c_[1 - weighting, weighting, -weighting * (quadratic_terms(gradients.bvecs) @ TRACELESS.T)]


def least_squares(design: Tensor) -> Tensor:
    """(batch, 7, volumes): log signals to parameters. What a table leaves open of the traceless part is zero."""
    ridge = 1e-3 * (torch.arange(7, device=design.device) >= 2).float().diag()
    return torch.linalg.solve(design.mT @ design + ridge, design.mT)


def to_tensors(parameters: Array, b: float) -> Array:
    """(..., 7) parameters to (..., 6) tensors."""
    return ((parameters[..., :1] - parameters[..., 1:2]) * IDENTITY + parameters[..., 2:] @ TRACELESS) / b


def from_tensors(tensors: Array, s0: Array, b: float) -> Array:
    log_s0 = np.log(s0)[..., None]
    return np.concatenate([log_s0, log_s0 - b * (tensors @ IDENTITY)[..., None] / 3, b * tensors @ DUAL.T], axis=-1)


def mix(matrices: Tensor, maps: Tensor) -> Tensor:
    """Apply (batch, out, in) matrices to the channels of (batch, in, X, Y, Z) maps."""
    return (matrices @ maps.flatten(2)).unflatten(2, maps.shape[2:])


def mean_attenuation(parameters: Tensor) -> Tensor:
    """b * MD."""
    return parameters[:, :1] - parameters[:, 1:2]


def anisotropy(parameters: Tensor) -> Tensor:
    """The norm of the traceless part, with a finite gradient at zero."""
    return (parameters[:, 2:].square().sum(dim=1, keepdim=True) + 1e-8).sqrt()


def fractional_anisotropy(parameters: Tensor) -> Tensor:
    norm = anisotropy(parameters)
    return norm * (1.5 / (norm.square() + 3 * mean_attenuation(parameters).square() + 1e-4)).sqrt()


def log_signal(measurement: Measurement) -> Tensor:
    """Logs, with a floor that keeps a value near zero from throwing the fit far off."""
    level = measurement.signal[:, measurement.b0_count :].mean(dim=1, keepdim=True)
    return torch.maximum(measurement.signal, (0.04 * level).clamp(min=1e-4)).log_()
