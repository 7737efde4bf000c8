"""Interpolating volumes at arbitrary voxel coordinates. Beyond a face, the face's value continues."""

import itertools

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dtidl_bids.compute.filters import along

CHUNK_POINTS = 1 << 16


def grid_points(shape: tuple[int, ...], device: torch.device, stride: tuple[int, ...] = (1, 1, 1)) -> Tensor:
    """Voxel coordinates, (X, Y, Z, 3)."""
    axes = [torch.arange(0, n, step, device=device).float() for n, step in zip(shape[:3], stride, strict=True)]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), dim=-1)


def transform(matrix: Tensor, points: Tensor) -> Tensor:
    """Apply a 4x4 affine to (..., 3) points."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def inside(points: Tensor, shape: tuple[int, ...], margin: float = 0.5) -> Tensor:
    last = torch.tensor(shape[:3], device=points.device) - 1
    return ((points >= -margin) & (points <= last + margin)).all(dim=-1)


def linear(volumes: Tensor, points: Tensor) -> Tensor:
    """Trilinear values of (..., X, Y, Z) volumes at (*P, 3) points, as (..., *P). Differentiable in the points."""
    shape = volumes.shape[-3:]
    scale = 2 / (torch.tensor(shape, device=points.device) - 1).clamp(min=1)
    grid = (points * scale - 1).flip(-1).reshape(1, 1, 1, points.numel() // 3, 3)
    values = functional.grid_sample(volumes.reshape(1, -1, *shape), grid, padding_mode="border", align_corners=True)
    return values.reshape(*volumes.shape[:-3], *points.shape[:-1])


def cubic(volume: Tensor, points: Tensor) -> Tensor:
    """Cubic B-spline interpolation of one volume, which passes through the samples and barely blurs.

    Each pair of the 4 taps along an axis is one linear look-up (Sigg and Hadwiger 2005), so 8 do for 64.
    """
    coefficients = volume
    for axis, length in enumerate(volume.shape):
        coefficients = along(coefficients, torch.as_tensor(_prefilter(length), device=volume.device), axis)
    chunks = points.reshape(-1, 3).split(CHUNK_POINTS)
    return torch.cat([_spline_at(coefficients, chunk) for chunk in chunks]).reshape(points.shape[:-1])


def _prefilter(length: int) -> np.ndarray:
    """Samples to spline coefficients, mirrored one place before the first and two after the last."""
    mirrored = np.pad(np.eye(length), ((1, 2), (0, 0)), mode="reflect")
    matrix = mirrored @ np.linalg.inv((mirrored[:-3] + 4 * mirrored[1:-2] + mirrored[2:-1]) / 6)
    # The far tails would be denormal numbers, on which a CPU crawls.
    return np.where(np.abs(matrix) > 1e-10, matrix, 0).astype(np.float32)


def _spline_at(coefficients: Tensor, points: Tensor) -> Tensor:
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
        grid = torch.stack([places[z][2], places[y][1], places[x][0]], dim=-1)
        value = functional.grid_sample(coefficients[None, None], grid[None, None, None], align_corners=True)
        total.addcmul_(value.flatten(), shares[x][0] * shares[y][1] * shares[z][2])
    return total
