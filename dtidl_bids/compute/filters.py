"""Separable filters over the last three axes of a tensor, on any device."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dtidl_bids.compute.device import compiled_serves, kernels

# Below this, or with a wide kernel, a product of full matrices is as fast.
MIN_COMPILED_VOXELS = 200000


def along(volumes: Tensor, matrix: Tensor, axis: int) -> Tensor:
    """Apply a (new length, old length) matrix along spatial axis 0, 1 or 2."""
    if axis == 2:
        return volumes @ matrix.T
    if axis == 1:
        return matrix @ volumes
    return (matrix @ volumes.flatten(-2)).unflatten(-1, volumes.shape[-2:])


def gaussian(volumes: Tensor, sigma: float | Sequence[float], truncate: float = 3.0) -> Tensor:
    """Gaussian blur, sigma in voxels. At the faces the kernel is cut and rescaled, so a constant stays constant."""
    sigmas = [sigma] * 3 if isinstance(sigma, float | int) else sigma
    if compiled_serves(volumes) and math.prod(volumes.shape[-3:]) > MIN_COMPILED_VOXELS and max(sigmas) * truncate < 12:
        return _compiled_gaussian(volumes, sigmas, truncate)
    for axis, width in enumerate(sigmas):
        if width > 0:
            positions = torch.arange(volumes.shape[axis - 3], device=volumes.device, dtype=volumes.dtype)
            distance = (positions[:, None] - positions).abs()
            kernel = torch.exp(-0.5 * (distance.clamp(max=8 * width) / width) ** 2)
            kernel = kernel * (distance <= int(truncate * width + 0.5))
            volumes = along(volumes, kernel / kernel.sum(dim=1, keepdim=True), axis)
    return volumes


def _compiled_gaussian(volumes: Tensor, sigmas: Sequence[float], truncate: float) -> Tensor:
    taps, scales = [], []
    for length, width in zip(volumes.shape[-3:], sigmas, strict=True):
        reach = int(truncate * width + 0.5)
        taps.append(np.exp(-0.5 * (np.arange(-reach, reach + 1) / (width or 1)) ** 2).astype(np.float32))
        scales.append(1 / np.convolve(np.ones(length, np.float32), taps[-1])[reach : reach + length])
    source = volumes.reshape(-1, *volumes.shape[-3:]).contiguous().numpy()
    blurred = np.multiply(scales[0][:, None, None], np.outer(*scales[1:]), out=np.empty_like(source))
    for volume, target in zip(source, blurred, strict=True):
        kernels().blur(volume, *taps, target)
    return torch.from_numpy(blurred).reshape(volumes.shape)


def masked_gaussian(volumes: Tensor, weights: Tensor, sigma: float | Sequence[float], truncate: float = 3.0) -> Tensor:
    """The local weighted mean; zero where no weight is in reach."""
    return gaussian(volumes * weights, sigma, truncate) / gaussian(weights, sigma, truncate).clamp(min=1e-12)


def gradient(volumes: Tensor, axis: int) -> Tensor:
    """Central differences per voxel along a spatial axis; zero if it is a single voxel long."""
    if volumes.shape[axis - 3] < 2:
        return torch.zeros_like(volumes)
    return torch.gradient(volumes, dim=axis - 3)[0]


class Neighbourhoods:
    """Gaussian windows over scattered (count, 3) points, summed on cells of half their width, which is quick."""

    def __init__(self, points: Tensor, sigma: float) -> None:
        cells = ((points - points.amin(dim=0)) / (sigma / 2)).long()
        self.shape = [int(length) + 1 for length in cells.amax(dim=0)]
        self.cells = (cells[:, 0] * self.shape[1] + cells[:, 1]) * self.shape[2] + cells[:, 2]

    def sums(self, values: Tensor) -> Tensor:
        """(channels, count) values to (channels, cells)."""
        sums = values.new_zeros((len(values), math.prod(self.shape))).index_add(1, self.cells, values)
        return gaussian(sums.unflatten(1, self.shape), 2.0).flatten(1)

    def at_points(self, values: Tensor) -> Tensor:
        return values.index_select(1, self.cells)
