"""Scans of patches: simulated from their tensors, or as they were measured, with more noise and with changes."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from dtidl_bids.base.types import Array
from dtidl_bids.compute.filters import along, gradient
from dtidl_bids.core.gradients import Gradients, condition_number
from dtidl_bids.core.sphere import spread_directions
from dtidl_bids.estimators.parameters import Measurement, design_matrix
from dtidl_bids.preproc.denoise import mppca
from dtidl_bids.training.anatomy import Patch, as_coherent, draw_patch, log_uniform, place, smooth_field
from dtidl_bids.training.changes import Change
from dtidl_bids.training.heads import Head

# Of the b0 image, in the median brain voxel.
SNR_RANGE = (6.0, 120.0)
# Of the weighted images of a real scan, once noise is added.
REAL_SNR_RANGE = (4.5, 20.0)
# From this many volumes the default preprocessing denoises.
DENOISED_FROM = 40


@dataclass(frozen=True)
class Scene:
    """A patch in the scanner. `signal` is (volumes, X, Y, Z) with the b0 first, and holds noise of `own_sigma` already.

    `noise` has two channels of unit variance, and `sigma` says how much of it is added.
    """

    patch: Patch
    table: Gradients
    design: Tensor
    signal: Tensor
    own_sigma: float
    sigma: Tensor
    noise: Tensor

    def changed(self, change: Change) -> "Scene":
        factor = torch.tensordot(self.design, change.parameters, dims=1).clamp(-6, 2).exp()
        # Scaling a measured signal scales its noise, so the loss is made up.
        sigma = (self.sigma.square() + self.own_sigma**2 * (1 - factor.square()).clamp(min=0)).sqrt()
        patch = replace(self.patch, parameters=self.patch.parameters + change.parameters)
        return replace(self, patch=patch, signal=self.signal * factor, sigma=sigma)

    def noisier(self, rng: np.random.Generator) -> "Scene":
        more = (self.sigma.square() + self.own_sigma**2).sqrt() * rng.uniform(0.7, 1.4)
        sigma = torch.hypot(self.sigma, more)
        return replace(
            self, sigma=sigma, noise=(self.sigma * self.noise + more * _noise(self.signal.shape, rng)) / sigma
        )

    def scanned(self, volumes: Array, denoise: bool = False) -> Measurement:
        real, imaginary = (self.sigma * self.noise)[:, volumes]
        signal, table = torch.hypot(self.signal[volumes] + real, imaginary), self.table[volumes]
        if denoise:
            signal = torch.as_tensor(mppca(signal.movedim(0, 3).numpy())[0]).movedim(3, 0)
        vectors, sizes = (torch.as_tensor(part, dtype=torch.float32) for part in (table.bvecs, self.patch.voxel_sizes))
        design, mask = self.design[volumes][None], self.patch.mask[None]
        return Measurement(signal[None], design, vectors[None], mask, int(table.is_b0.sum()), sizes[None])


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


def draw_head(heads: list[Head], rng: np.random.Generator) -> Head:
    """A subject is drawn by its number of brain voxels, however many runs it has."""
    subjects = [head.subject for head in heads]
    odds = np.array([len(head.brain_voxels) / subjects.count(head.subject) for head in heads])
    return heads[rng.choice(len(heads), p=odds / odds.sum())]


def simulated(
    head: Head, table: Gradients, shape: tuple[int, ...], rng: np.random.Generator, coherent: bool = False
) -> Scene:
    patch = as_coherent(draw_patch(head, shape, rng), rng) if coherent else draw_patch(head, shape, rng)
    design = torch.as_tensor(design_matrix(table), dtype=torch.float32)
    signal, b0_count = torch.tensordot(design, patch.parameters, dims=1).clamp(max=6).exp(), int(table.is_b0.sum())
    if rng.random() < 0.6:
        signal[b0_count:] = _misalign(signal[b0_count:], patch.voxel_sizes, rng)
    # Signal grows with the voxel; most patches follow that, and the rest are anywhere in the range.
    usual = 19 * (patch.voxel_sizes.prod() / 8) ** 0.6 * np.exp(rng.normal(0, 0.4))
    snr = float(np.clip(usual, *SNR_RANGE)) if rng.random() < 0.75 else log_uniform(rng, *SNR_RANGE)
    level = float(patch.parameters[:1][patch.mask > 0].median().exp()) if patch.mask.any() else 1.0
    return _with_noise(patch, table, signal, 0.0, level / snr, rng)


def measured(head: Head, shape: tuple[int, ...], rng: np.random.Generator) -> Scene:
    """The head's own volumes, with all their artefacts. Most get more noise."""
    assert head.signal is not None
    where, order = place(head, shape, rng, whole_voxels=True), np.argsort(~head.gradients.is_b0, kind="stable")
    signal, table = where.nearest(head.signal).float()[order], head.gradients[order].rotated(where.turn.T)
    wanted = 1 / log_uniform(rng, *REAL_SNR_RANGE) if rng.random() < 0.7 else 0.0
    return _with_noise(where.cut(head), table, signal, head.sigma, max(wanted**2 - head.sigma**2, 1e-12) ** 0.5, rng)


def _with_noise(
    patch: Patch, table: Gradients, signal: Tensor, own: float, added: float, rng: np.random.Generator
) -> Scene:
    sigma = added * (smooth_field(rng, signal.shape[1:]) * rng.uniform(0, 0.25)).exp().repeat(len(signal), 1, 1, 1)
    if rng.random() < 0.5:
        # Many scanners average several b0 images into the one that they store.
        sigma[: table.is_b0.sum()] *= rng.uniform(0.35, 0.8)
    design = torch.as_tensor(design_matrix(table), dtype=torch.float32)
    return Scene(patch, table, design, signal, own, sigma, _noise(signal.shape, rng))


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
