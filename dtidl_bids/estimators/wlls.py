"""Weighted linear least squares (Salvador et al. 2005), as DIPY's `TensorModel` fits it by default."""

import numpy as np
import torch
from torch import Tensor

from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import CPU, as_float, map_chunks
from dtidl_bids.core.gradients import Gradients, quadratic_terms
from dtidl_bids.core.tensor import attenuation

CHUNK_VALUES = 1 << 19
# Relative to the voxel's brightest volume, so that the fit does not depend on the intensity scale.
SIGNAL_FLOOR = 1e-3


def wlls(signal: Array, gradients: Gradients, device: torch.device = CPU) -> tuple[Array, Array]:
    """Tensors (voxels, 6) and S0 from signals (voxels, volumes). The tensors may have negative eigenvalues."""
    rows = np.c_[np.ones(len(gradients)), -gradients.bvals[:, None] / 1000 * quadratic_terms(gradients.bvecs)]
    design = torch.as_tensor(rows, device=device)
    # The weights are the squares of the signals that an unweighted fit predicts.
    solver, to_log_weights = as_float(np.linalg.pinv(rows), device), 2 * design.float()
    products = (design[:, :, None] * design[:, None, :]).flatten(1)

    def fit(chunk: Tensor) -> Tensor:
        chunk = chunk.to(device, torch.float32).T.contiguous()
        top = chunk.amax(dim=0).clamp_(min=1e-30)
        logs = (chunk / top).clamp_(min=SIGNAL_FLOOR).log_()
        predicted = to_log_weights @ (solver @ logs)
        # The normal equations square the condition number, so they alone need double precision.
        weights = predicted.sub_(predicted.amax(dim=0)).exp_().clamp_(min=1e-8).double()
        normal = (weights.T @ products).unflatten(1, (7, 7))
        solution = torch.linalg.solve(normal, weights.mul_(logs).T @ design)
        solution[:, 0] += top.log()
        return solution.cpu()

    chunks = torch.as_tensor(signal if min(signal.strides) >= 0 else signal.copy()).split(CHUNK_VALUES // len(rows) + 1)
    solution = torch.cat(list(map_chunks(fit, chunks, device))).numpy()
    return solution[:, 1:] / 1000, np.exp(solution[:, 0])


def residual_noise(signal: Array, gradients: Gradients) -> float:
    """The noise's standard deviation in the median voxel, from what a fit leaves of the weighted volumes."""
    (tensors, s0), weighted = wlls(signal, gradients), ~gradients.is_b0
    left = (signal - s0[:, None] * attenuation(tensors, gradients))[:, weighted]
    return float(np.sqrt(np.median(np.square(left).sum(axis=1)) / (weighted.sum() - 6)))
