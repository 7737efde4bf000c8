"""Patches of real heads, varied in pose, voxel size, contrast and age."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn import functional

from dtidl_bids.base.types import Array
from dtidl_bids.core.tensor import traceless_rotation
from dtidl_bids.training.heads import Head

# b * MD of the median brain voxel: adults from b = 550 to 2500, and newborns at b = 1000.
ATTENUATION_RANGE = (0.45, 1.9)
ZOOM_RANGE = (0.6, 1.6)


@dataclass(frozen=True)
class Patch:
    parameters: Tensor  # (7, X, Y, Z)
    mask: Tensor  # (1, X, Y, Z)
    voxel_sizes: Array


@dataclass(frozen=True)
class Placement:
    """Where in a head a patch's voxels lie, from -1 to 1. Vectors in rows are turned into the patch by `@ turn`."""

    grid: Tensor
    turn: Array
    voxel_sizes: Array

    def nearest(self, maps: Tensor) -> Tensor:
        extent = torch.tensor(maps.shape[1:])
        voxels = (((self.grid.flip(-1) + 1) * extent - 1) / 2).round().long().clamp(min=0).minimum(extent - 1)
        return maps[:, voxels[..., 0], voxels[..., 1], voxels[..., 2]]

    def cut(self, head: Head) -> Patch:
        maps = functional.grid_sample(head.maps[None], self.grid[None], padding_mode="border", align_corners=False)[0]
        rotation = torch.as_tensor(traceless_rotation(self.turn.T), dtype=torch.float32)
        mask = (maps[7:] > 0.5) & (self.grid.abs() < 1).all(dim=-1)
        return Patch(
            torch.cat([maps[:2], torch.tensordot(rotation, maps[2:7], dims=1)]), mask.float(), self.voxel_sizes
        )


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def smooth_field(rng: np.random.Generator, shape: tuple[int, ...], knots: int = 3) -> Tensor:
    """A slowly varying (1, X, Y, Z) field of about unit size."""
    coarse = torch.as_tensor(rng.standard_normal((1, 1, knots, knots, knots), dtype=np.float32))
    return functional.interpolate(coarse, shape, mode="trilinear", align_corners=True)[0]


def draw_patch(head: Head, shape: tuple[int, ...], rng: np.random.Generator) -> Patch:
    # Some patches are whole voxels, which keeps the scan's own sharpness.
    patch = place(head, shape, rng, whole_voxels=rng.random() < 0.35).cut(head)
    maps, mask = patch.parameters, patch.mask
    if rng.random() < 0.15:
        mask = functional.max_pool3d(mask, 3, stride=1, padding=1)
    log_s0, attenuation, traceless = maps[:1], maps[:1] - maps[1:2], maps[2:7]

    typical = rng.uniform(0.65, 0.95) if rng.random() < 0.6 else log_uniform(rng, *ATTENUATION_RANGE)
    scale = typical / head.median_attenuation
    # Echo time sets how bright fluid is; coils add a bias field.
    fluid = (attenuation / head.median_attenuation - 1).clamp(0, 3)
    log_s0 = (log_s0 - head.median_attenuation) * rng.uniform(0.8, 1.25) + fluid * rng.uniform(-0.1, 0.3) + typical
    log_s0 = log_s0 + smooth_field(rng, shape) * rng.uniform(0, 0.2)
    attenuation, traceless = attenuation * scale, traceless * scale * rng.uniform(0.85, 1.15)
    if rng.random() < 0.12:
        attenuation, traceless = _as_newborn(attenuation / typical, traceless / typical, rng)
    # No dense scan here shows how little anisotropy grey matter has, so that varies too.
    faint = (-(traceless.norm(dim=0, keepdim=True) / attenuation.clamp(min=0.3) / 0.35).square()).exp()
    traceless = traceless * (1 + faint * rng.uniform(-0.35, 0.15))
    return Patch(torch.cat([log_s0, log_s0 - attenuation, traceless]), mask, patch.voxel_sizes)


def place(head: Head, shape: tuple[int, ...], rng: np.random.Generator, whole_voxels: bool) -> Placement:
    """Axes are swapped and flipped; unless `whole_voxels`, the patch is also turned and zoomed."""
    turn = np.eye(3)[rng.permutation(3)] * rng.choice([-1, 1], 3)
    centre = head.brain_voxels[rng.integers(len(head.brain_voxels))].astype(float)
    steps = turn
    if not whole_voxels:
        turn = Rotation.from_rotvec(rng.normal(0, 0.3, 3)).as_matrix() @ turn
        zooms = log_uniform(rng, *ZOOM_RANGE) * np.exp(rng.normal(0, 0.08, 3))
        if rng.random() < 0.15:
            zooms[rng.integers(3)] *= rng.uniform(1.3, 2.2)
        steps = turn * zooms * (head.voxel_sizes.prod() ** (1 / 3) / head.voxel_sizes[:, None])
    offsets = np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) // 2
    extent = np.array(head.maps.shape[1:])
    grid = torch.as_tensor(((2 * (offsets @ steps.T + centre) + 1) / extent - 1)[..., ::-1].astype(np.float32))
    return Placement(grid, turn, np.linalg.norm(steps * head.voxel_sizes[:, None], axis=0))


def _as_newborn(relative: Tensor, traceless: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Unmyelinated tissue at b = 1000: MD up to 1.6 um^2/ms, little anisotropy, and fluid as it always is."""
    tissue = rng.uniform(1.0, 1.6)
    return tissue + (relative - 1) * (3 - tissue) / 2.8, traceless * tissue * rng.uniform(0.3, 0.7)


def as_coherent(patch: Patch, rng: np.random.Generator) -> Patch:
    """With one tensor throughout, of FA 0.2 to 0.8."""
    attenuation, shape, log_s0 = rng.uniform(0.5, 1.2), rng.standard_normal(5), patch.parameters[:1]
    traceless = torch.as_tensor(
        shape / np.linalg.norm(shape) * attenuation * rng.uniform(0.3, 1.4), dtype=torch.float32
    )
    return replace(patch, parameters=torch.cat([log_s0, log_s0 - attenuation, traceless.view(5, 1, 1, 1) + 0 * log_s0]))
