"""Simulated scans of known patches: gradient tables, misalignment and noise."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from dtidl_bids.base.types import Array
from dtidl_bids.compute.filters import along, gradient
from dtidl_bids.core.gradients import Gradients, condition_number
from dtidl_bids.core.sphere import spread_directions
from dtidl_bids.estimators.parameters import Measurement, anisotropy, design_matrix
from dtidl_bids.training.anatomy import Patch, draw_patch, log_uniform, smooth_field
from dtidl_bids.training.heads import Head

# Of the b0 image, in the median brain voxel.
SNR_RANGE = (6.0, 120.0)
# As in the papers, the target is what a dense scan shows, whose FA does not reach zero in isotropic tissue.
REFERENCE_DIRECTIONS = 32
MAX_REFERENCE_FLOOR = 0.17


@dataclass(frozen=True)
class Batch:
    measurement: Measurement
    truth: Tensor
    lesions: Tensor


def draw_table(directions: int, b0_count: int, rng: np.random.Generator) -> Gradients:
    """Tables as sites have them: optimised, cut from a longer one, the classic six pairs of axes, or two shells."""
    if directions < 6:
        axes = Rotation.from_rotvec(rng.normal(0, rng.choice([0.05, 2]), 3)).as_matrix() + rng.normal(0, 0.08, (3, 3))
        bvecs = (
            axes / np.linalg.norm(axes, axis=1, keepdims=True)
            if directions == 3
            else spread_directions(directions, rng)
        )
    while directions >= 6:
        bvecs = spread_directions(directions, rng, int(rng.choice([2, 5, 10, 25])))
        if directions == 6 and rng.random() < 0.15:
            bvecs = np.array([[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, 1, -1], [1, 1, 0], [-1, 1, 0]]) / np.sqrt(2)
            bvecs = bvecs[rng.permutation(6)] @ Rotation.from_rotvec(rng.normal(0, 0.15, 3)).as_matrix()
        if condition_number(bvecs) < 6:
            break
    bvals = np.full(directions, 1000.0)
    if directions >= 12 and rng.random() < 0.15:
        bvals[: directions // 3] *= rng.uniform(0.3, 0.7)
    return Gradients(np.r_[np.zeros(b0_count), bvals], np.r_[np.zeros((b0_count, 3)), bvecs])


def draw_batch(
    heads: list[Head], tables: list[Gradients], shape: tuple[int, ...], rng: np.random.Generator, device: torch.device
) -> Batch:
    """One patch for each table. A subject is drawn by its number of brain voxels, however many runs it has."""
    subjects = [head.subject for head in heads]
    odds = np.array([len(head.brain_voxels) / subjects.count(head.subject) for head in heads])
    patches = [draw_patch(heads[n], shape, rng) for n in rng.choice(len(heads), len(tables), p=odds / odds.sum())]
    designs = torch.as_tensor(np.stack([design_matrix(table) for table in tables]), dtype=torch.float32)
    b0_count = int(tables[0].is_b0.sum())
    sigmas = [_noise_map(patch, rng) for patch in patches]
    signals = [
        _acquire(patch, design, b0_count, sigma, rng)
        for patch, design, sigma in zip(patches, designs, sigmas, strict=True)
    ]
    measurement = Measurement(
        torch.stack(signals).to(device),
        designs.to(device),
        torch.as_tensor(np.stack([table.bvecs for table in tables]), dtype=torch.float32, device=device),
        torch.stack([patch.mask for patch in patches]).to(device),
        b0_count,
        torch.as_tensor(np.stack([patch.voxel_sizes for patch in patches]), dtype=torch.float32, device=device),
    )
    truth, lesions = torch.stack([p.parameters for p in patches]), torch.stack([p.lesions for p in patches])
    return Batch(measurement, _with_floor(truth, torch.stack(sigmas)).to(device), lesions.to(device))


def _noise_map(patch: Patch, rng: np.random.Generator) -> Tensor:
    # Signal grows with the voxel; most patches follow that, and the rest are anywhere in the range.
    usual = 19 * (patch.voxel_sizes.prod() / 8) ** 0.6 * np.exp(rng.normal(0, 0.4))
    snr = float(np.clip(usual, *SNR_RANGE)) if rng.random() < 0.75 else log_uniform(rng, *SNR_RANGE)
    level = patch.parameters[:1][patch.mask > 0].median().exp() if patch.mask.any() else 1.0
    return level / snr * (smooth_field(rng, patch.mask.shape[1:]) * rng.uniform(0, 0.25)).exp()


def _with_floor(truth: Tensor, sigma: Tensor) -> Tensor:
    # Five components, each with 7.5 / N times the variance of one log signal.
    floor = (sigma / truth[:, 1:2].exp() * (37.5 / REFERENCE_DIRECTIONS) ** 0.5).clamp(max=MAX_REFERENCE_FLOOR)
    # Noise would add in squares. Fourth powers lift isotropic tissue as much, and leave a lesion's FA alone.
    return torch.cat([truth[:, :2], truth[:, 2:] * (1 + (floor / anisotropy(truth)) ** 4) ** 0.25], dim=1)


def _acquire(patch: Patch, design: Tensor, b0_count: int, sigma: Tensor, rng: np.random.Generator) -> Tensor:
    signal = torch.tensordot(design, patch.parameters, dims=1).clamp(max=6).exp()
    if rng.random() < 0.6:
        signal[b0_count:] = _misalign(signal[b0_count:], patch.voxel_sizes, rng)
    real, imaginary = sigma * _noise(signal.shape, rng)
    if rng.random() < 0.5:
        # Many scanners average several b0 images into the one that they store.
        real[:b0_count] *= rng.uniform(0.35, 0.8)
    return torch.hypot(signal + real, imaginary)


def _misalign(signal: Tensor, voxel_sizes: Array, rng: np.random.Generator) -> Tensor:
    """What motion and eddy currents leave: shifts of a fraction of a voxel between the weighted volumes."""
    size, shifted = log_uniform(rng, 0.05, 0.5), signal
    for axis, share in zip(rng.permutation(3), (1.0, 0.3, 0.3), strict=True):
        shifts = rng.normal(0, size * share / voxel_sizes[axis], (len(signal), 1, 1, 1))
        shifted = shifted + torch.as_tensor(shifts - shifts.mean(), dtype=torch.float32) * gradient(signal, int(axis))
    return shifted


def _noise(shape: tuple[int, ...], rng: np.random.Generator) -> Tensor:
    """Two channels of unit variance, correlated as zero filling, k-space filters and resampling leave them."""
    noise = torch.randn((2, *shape), generator=torch.Generator().manual_seed(int(rng.integers(1 << 62))))
    if rng.random() < 0.35:
        return noise
    for axis in rng.permutation(3)[: rng.choice([1, 2, 3], p=[0.15, 0.5, 0.35])]:
        length = shape[axis + 1]
        frequency = np.abs(np.fft.fftfreq(length)) * 2
        response = np.exp(-(rng.uniform(0, 1) ** 2) * 1.2 * frequency**2)
        response /= 1 + np.exp((frequency - rng.uniform(0.55, 1.4)) / 0.04)
        kernel = np.fft.ifft(response).real
        circulant = kernel[(np.arange(length)[:, None] - np.arange(length)) % length] / np.linalg.norm(kernel)
        noise = along(noise, torch.as_tensor(circulant, dtype=torch.float32), int(axis))
    return noise
