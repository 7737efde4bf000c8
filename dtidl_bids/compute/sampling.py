"""Interpolating volumes at arbitrary voxel coordinates. Beyond a face, the face's value continues."""

import itertools
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dtidl_bids.compute.device import compiled_serves, kernels
from dtidl_bids.compute.filters import along

CHUNK_POINTS = 1 << 16


def grid_points(shape: tuple[int, ...], device: torch.device, stride: tuple[int, ...] = (1, 1, 1)) -> Tensor:
    """Voxel coordinates, (X, Y, Z, 3)."""
    axes = [torch.arange(0, n, step, device=device).float() for n, step in zip(shape[:3], stride, strict=True)]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), dim=-1)


def transform(matrix: Tensor, points: Tensor) -> Tensor:
    """Apply a 4x4 affine to (..., 3) points. Each coordinate comes out contiguous, which vectorises what follows."""
    return torch.addmm(matrix[:3, 3:], matrix[:3, :3], points.reshape(-1, 3).T).T.reshape(points.shape)


def inside(points: Tensor, shape: tuple[int, ...], margin: float = 0.5) -> Tensor:
    x, y, z = ((points[..., n] >= -margin) & (points[..., n] <= shape[n] - 1 + margin) for n in range(3))
    return x & y & z


def linear(volumes: Tensor, points: Tensor) -> Tensor:
    """Trilinear values of (..., X, Y, Z) volumes at (*P, 3) points, as (..., *P). Differentiable in the points."""
    shape = volumes.shape[-3:]
    if compiled_serves(volumes, points.detach()):
        values = _Linear.apply(volumes.reshape(-1, *shape), points.movedim(-1, 0).reshape(3, -1))
        return values.reshape(*volumes.shape[:-3], *points.shape[:-1])
    scale = 2 / (torch.tensor(shape, device=points.device) - 1).clamp(min=1)
    grid = (points.movedim(-1, 0).flip(0).reshape(3, -1) * scale.flip(0)[:, None] - 1).T[None, None, None]
    values = functional.grid_sample(volumes.reshape(1, -1, *shape), grid, padding_mode="border", align_corners=True)
    return values.reshape(*volumes.shape[:-3], *points.shape[:-1])


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, volumes: Tensor, points: Tensor) -> Tensor:
        values = torch.empty(len(volumes), points.shape[1])
        context.slopes = torch.empty(3 if context.needs_input_grad[1] else 0, *values.shape)
        kernels().linear(*(part.detach().contiguous().numpy() for part in (volumes, points, values, context.slopes)))
        return values

    @staticmethod
    def backward(context: Any, *pull: Tensor) -> tuple[None, Tensor]:
        return None, (context.slopes * pull[0]).sum(dim=1)


def cubic(volume: Tensor, points: Tensor) -> Tensor:
    """Cubic B-spline interpolation of one volume, which passes through the samples and barely blurs."""
    coefficients = spline_of(volume)
    if compiled_serves(coefficients, points):
        planar = points.movedim(-1, 0).reshape(3, -1).contiguous().numpy()
        return torch.from_numpy(kernels().cubic(coefficients.contiguous().numpy(), planar)).reshape(points.shape[:-1])
    chunks = points.reshape(-1, 3).split(CHUNK_POINTS)
    return torch.cat([_spline_at(coefficients, chunk) for chunk in chunks]).reshape(points.shape[:-1])


def spline_of(volume: Tensor) -> Tensor:
    for axis, length in enumerate(volume.shape):
        volume = along(volume, torch.tensor(_prefilter(length), device=volume.device), axis)
    return volume


@cache
def _prefilter(length: int) -> np.ndarray:
    """Samples to spline coefficients, mirrored one place before the first and two after the last."""
    mirrored = np.pad(np.eye(length), ((1, 2), (0, 0)), mode="reflect")
    matrix = mirrored @ np.linalg.inv((mirrored[:-3] + 4 * mirrored[1:-2] + mirrored[2:-1]) / 6)
    # The far tails would be denormal numbers, on which a CPU crawls.
    return np.where(np.abs(matrix) > 1e-10, matrix, 0).astype(np.float32)


def _spline_at(coefficients: Tensor, points: Tensor) -> Tensor:
    """Each pair of the 4 taps along an axis is one linear look-up (Sigg and Hadwiger 2005), so 8 do for 64."""
    extent = torch.tensor(coefficients.shape, device=points.device)[:, None] - 1
    position = torch.minimum(points.T.contiguous().clamp(min=0), extent - 3)
    whole = position.floor()
    t = position - whole
    second, fourth = 2 / 3 + t * t * (t / 2 - 1), t * t * t / 6
    lower = (1 - t) ** 3 / 6 + second
    shares = (lower, 1 - lower)
    places = [place * (2 / extent) - 1 for place in (whole + second / lower, whole + 2 + fourth / shares[1])]
    total = torch.zeros_like(t[0])
    for x, y, z in itertools.product((0, 1), repeat=3):
        grid = torch.stack([places[z][2], places[y][1], places[x][0]]).T
        value = functional.grid_sample(coefficients[None, None], grid[None, None, None], align_corners=True)
        total.addcmul_(value.flatten(), shares[x][0] * shares[y][1] * shares[z][2])
    return total
