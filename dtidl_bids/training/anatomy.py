"""Patches of real heads, varied in pose, voxel size, contrast, age and disease."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn import functional

from dtidl_bids.base.types import Array
from dtidl_bids.estimators.parameters import traceless_rotation
from dtidl_bids.training.heads import Head

# b * MD of the median brain voxel: adults from b = 550 to 2500, and newborns at b = 1000.
ATTENUATION_RANGE = (0.45, 1.9)
SMALL_LESION_VOXELS = 100
ZOOM_RANGE = (0.6, 1.6)


@dataclass(frozen=True)
class Patch:
    parameters: Tensor  # (7, X, Y, Z)
    mask: Tensor  # (1, X, Y, Z)
    lesions: Tensor  # (1, X, Y, Z): how much each voxel counts as lesion
    voxel_sizes: Array


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def smooth_field(rng: np.random.Generator, shape: tuple[int, ...], knots: int = 3) -> Tensor:
    """A slowly varying (1, X, Y, Z) field of about unit size."""
    coarse = torch.as_tensor(rng.standard_normal((1, 1, knots, knots, knots), dtype=np.float32))
    return functional.interpolate(coarse, shape, mode="trilinear", align_corners=True)[0]


def draw_patch(head: Head, shape: tuple[int, ...], rng: np.random.Generator) -> Patch:
    maps, voxel_sizes = _cut(head, shape, rng)
    mask = (maps[7:] > 0.5).float()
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

    lesions = torch.zeros_like(mask)
    for _ in range(rng.integers(2, 8) if rng.random() < 0.5 else 0):
        blob = _blob(traceless.norm(dim=0) * mask[0] / attenuation[0].clamp(min=0.3), rng)
        diffusivity, coherence, brightness = _lesion_kind(rng)
        attenuation = attenuation * (1 + blob * (diffusivity - 1))
        traceless = traceless * (1 + blob * (diffusivity * coherence - 1))
        log_s0 = log_s0 + blob * brightness
        # By volume alone the large ones would be all that counts, and it is the small ones that fade.
        lesions = torch.maximum(lesions, blob * (SMALL_LESION_VOXELS / blob.sum().clamp(min=1)).clamp(0.15, 1.3))
    return Patch(torch.cat([log_s0, log_s0 - attenuation, traceless]), mask, lesions, voxel_sizes)


def _cut(head: Head, shape: tuple[int, ...], rng: np.random.Generator) -> tuple[Tensor, Array]:
    """A patch and its voxel sizes.

    Some patches are whole voxels with axes swapped and flipped, which keeps the scan's own sharpness.
    """
    turn = np.eye(3)[rng.permutation(3)] * rng.choice([-1, 1], 3)
    centre = head.brain_voxels[rng.integers(len(head.brain_voxels))].astype(float)
    steps = turn
    if rng.random() < 0.65:
        turn = Rotation.from_rotvec(rng.normal(0, 0.3, 3)).as_matrix() @ turn
        zooms = log_uniform(rng, *ZOOM_RANGE) * np.exp(rng.normal(0, 0.08, 3))
        if rng.random() < 0.15:
            zooms[rng.integers(3)] *= rng.uniform(1.3, 2.2)
        steps = turn * zooms * (head.voxel_sizes.prod() ** (1 / 3) / head.voxel_sizes[:, None])
    offsets = np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) // 2
    extent = np.array(head.maps.shape[1:])
    grid = torch.as_tensor(((2 * (offsets @ steps.T + centre) + 1) / extent - 1)[..., ::-1].astype(np.float32))
    maps = functional.grid_sample(head.maps[None], grid[None], padding_mode="border", align_corners=False)[0]
    maps[7] *= (grid.abs() < 1).all(dim=-1)
    rotation = torch.as_tensor(traceless_rotation(turn.T), dtype=torch.float32)
    maps[2:7] = torch.tensordot(rotation, maps[2:7], dims=1)
    return maps, np.linalg.norm(steps * head.voxel_sizes[:, None], axis=0) * np.exp(rng.normal(0, 0.05, 3))


def _as_newborn(relative: Tensor, traceless: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Unmyelinated tissue at b = 1000: MD up to 1.6 um^2/ms, little anisotropy, and fluid as it always is."""
    tissue = rng.uniform(1.0, 1.6)
    return tissue + (relative - 1) * (3 - tissue) / 2.8, traceless * tissue * rng.uniform(0.3, 0.7)


def _blob(preference: Tensor, rng: np.random.Generator) -> Tensor:
    """A sharp-edged shape between an ellipsoid and a box, 2 to 14 voxels across, most often in white matter."""
    odds = preference.flatten().double().numpy().clip(0, 1.2) ** 2 + 1e-9
    centre = np.unravel_index(rng.choice(len(odds), p=odds / odds.sum()), preference.shape)
    radii = log_uniform(rng, 1.5, 4.0) * np.exp(rng.normal(0, 0.2, 3))
    offsets = np.moveaxis(np.indices(preference.shape), 0, -1) - np.array(centre) - rng.uniform(-0.5, 0.5, 3)
    distance = np.linalg.norm(offsets / radii, ord=rng.choice([2, 3, 8]), axis=-1)
    edge = log_uniform(rng, 0.1, 1.5)
    return torch.as_tensor(((1 - distance) * radii.mean() / edge + 0.5).clip(0, 1), dtype=torch.float32)[None]


def _lesion_kind(rng: np.random.Generator) -> tuple[float, float, float]:
    """Factors on diffusivity and on anisotropy, and the change of ln S0. Either factor may come alone."""
    kind = rng.random()
    diffusivity = 1.0 if kind < 0.45 else log_uniform(rng, 0.35, 2.0)
    coherence = 1.0 if kind > 0.8 else rng.uniform(0.1, 0.75)
    return diffusivity, coherence, rng.uniform(-0.2, 0.6) if rng.random() < 0.35 else 0.0
