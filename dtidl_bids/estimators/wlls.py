"""Weighted linear least squares (Salvador et al. 2005), as DIPY's `TensorModel` fits it by default."""

import numpy as np
import torch
from torch import Tensor

from dtidl_bids.core.device import CPU, map_chunks
from dtidl_bids.core.gradients import Gradients, quadratic_terms
from dtidl_bids.core.types import Array

CHUNK_VOXELS = 8192
# Relative to the voxel's brightest volume, so that the fit does not depend on the intensity scale.
SIGNAL_FLOOR = 1e-3


def wlls(signal: Array, gradients: Gradients, device: torch.device = CPU) -> tuple[Array, Array]:
    """Tensors (voxels, 6) and S0 from signals (voxels, volumes). The tensors may have negative eigenvalues."""
    rows = np.c_[np.ones(len(gradients)), -gradients.bvals[:, None] / 1000 * quadratic_terms(gradients.bvecs)]
    design = torch.as_tensor(rows, device=device)
    hat = torch.as_tensor(rows @ np.linalg.pinv(rows), device=device)
    products = (design[:, :, None] * design[:, None, :]).flatten(1)

    def fit(chunk: Tensor) -> Tensor:
        chunk = chunk.to(device, torch.float64)
        logs = torch.maximum(chunk, SIGNAL_FLOOR * chunk.amax(dim=1, keepdim=True)).clamp(min=1e-30).log()
        predicted = logs @ hat
        weights = (2 * (predicted - predicted.amax(dim=1, keepdim=True))).exp().clamp(min=1e-8)
        return torch.linalg.solve((weights @ products).unflatten(1, (7, 7)), (weights * logs) @ design).cpu()

    chunks = torch.as_tensor(signal if min(signal.strides) >= 0 else signal.copy()).split(CHUNK_VOXELS)
    solution = torch.cat(list(map_chunks(fit, chunks, device))).numpy()
    return solution[:, 1:] / 1000, np.exp(solution[:, 0])
