"""Training the calibration, by pairs: one patch as it is, with more noise, with more directions, and with a change.

What differs between the first three is a false finding, and what the fourth does not show is a lost one. The
network's layers are frozen by now, so each patch goes through them once, and the rest is quick.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from dtidl_bids.core.gradients import Gradients, join
from dtidl_bids.estimators.calibration import Calibration, describe_voxels, sizes_of
from dtidl_bids.estimators.network import Refiner, evidence
from dtidl_bids.estimators.noise import first_fit
from dtidl_bids.estimators.parameters import Measurement, anisotropy, mean_attenuation
from dtidl_bids.training.acquisition import draw_head, draw_table, measured, simulated
from dtidl_bids.training.anatomy import log_uniform
from dtidl_bids.training.changes import draw_change
from dtidl_bids.training.examples import Protocols, draws_denoising, short_scan, spare_directions, stacked
from dtidl_bids.training.heads import Head
from dtidl_bids.training.loss import interval_loss

# Wide, since torch convolves a lone patch of under 26 x 26 several times more slowly.
PATCH, RIM = (26, 26, 16), 2
BASE, NOISIER, LONGER, CHANGED = range(4)
VOXELS, CHANGED_VOXELS = 768, 192
# Of a plain fit's parameters: about that of six directions at a b0 SNR of 8.
HOPELESS_NOISE = 0.3
SOUND_FA = 0.4
FA_RANGES = (0.0, 0.14, 0.25, 0.4, 0.6, 2.0)


@dataclass(frozen=True)
class Weights:
    """Of each squared relative fault, beside the tensor's squared error relative to the network's."""

    bias: float = 4.5
    noise_shift: float = 45.0
    length_shift: float = 22.0
    md_shift: float = 400.0
    fa_change: float = 1.3
    md_change: float = 20.0
    md_error: float = 0.12


@dataclass(frozen=True)
class Group:
    """The four scans of a patch, as (4, voxels, channels).

    `truth` has the anisotropy, b * MD, and the anisotropy along the network's own tensor. `changed` numbers voxels.
    """

    features: Tensor
    sizes: Tensor
    truth: Tensor
    changed: Tensor
    real: bool


def draw_group(
    network: Refiner,
    heads: list[Head],
    protocols: Protocols,
    rng: np.random.Generator,
    device: torch.device,
    coherent: bool,
) -> Group:
    """A `coherent` patch is all one tensor, as a slab of the callosum nearly is. Unmet, it would be taken for noise."""
    if real := [] if coherent else protocols.real_heads(heads, rng):
        head = draw_head(real, rng)
        scene = measured(head, PATCH, rng)
        short = short_scan(scene.table, protocols.count(rng, spare_directions(head) // 2 + 3), rng)
        long = np.r_[short, np.setdiff1d(np.flatnonzero(~scene.table.is_b0), short)]
    else:
        (table,) = protocols.tables(1, rng, fewest=6)
        scene = simulated(draw_head(heads, rng), _lengthened(table, protocols.most, rng), PATCH, rng, coherent)
        short, long = np.arange(len(table)), np.arange(len(scene.table))
    change, denoise = draw_change(scene.patch, rng), not real and draws_denoising(len(short), rng)
    other = scene.changed(change)
    scans = [
        scene.scanned(short, denoise),
        scene.noisier(rng).scanned(short, denoise),
        scene.scanned(long, not real and draws_denoising(len(long), rng)),
        other.scanned(short, denoise),
    ]
    inner = torch.zeros(PATCH, dtype=torch.bool)
    inner[RIM:-RIM, RIM:-RIM, RIM:-RIM] = True
    inner &= scene.patch.mask[0] > 0
    found = [
        _look(network, stacked([scan], device), source.patch.parameters[None].to(device), inner.to(device))
        for scan, source in zip(scans, (scene, scene, scene, other), strict=True)
    ]
    features, sizes, truth = map(torch.stack, zip(*found, strict=True))
    emphasis = change.emphasis[0][inner]
    changed = torch.nonzero(emphasis > 0.3 * emphasis.max() if len(emphasis) else emphasis)[:, 0]
    return Group(features.half(), sizes, truth, changed.to(device), bool(real))


def _lengthened(table: Gradients, most: int, rng: np.random.Generator) -> Gradients:
    count = int((~table.is_b0).sum())
    more = draw_table(max(int(log_uniform(rng, min(2 * count, most), most + 1)) - count, 6), 0, rng)
    return join([table, Gradients(np.full(len(more), table.mean_b), more.bvecs)])


@torch.no_grad()
def _look(network: Refiner, scan: Measurement, truth: Tensor, inner: Tensor) -> list[Tensor]:
    fit = first_fit(scan, network.generation)
    maps = evidence(network.refine(scan, fit), fit, scan.mask)
    along = (maps[0][:, 2:] * truth[:, 2:]).sum(dim=1, keepdim=True) / anisotropy(maps[0])
    parts = (
        describe_voxels(*maps),
        sizes_of(maps[0], fit.spread),
        torch.cat([anisotropy(truth), mean_attenuation(truth), along], 1),
    )
    return [part[0][:, inner].T for part in parts]


def loss(calibration: Calibration, groups: list[Group], rng: np.random.Generator, weights: Weights) -> Tensor:
    """On a sample of each group's voxels, the last of them changed ones."""

    def sample(group: Group) -> list[Tensor]:
        everywhere = torch.as_tensor(
            rng.integers(group.sizes.shape[1], size=VOXELS + CHANGED_VOXELS), device=group.sizes.device
        )
        if len(group.changed):
            everywhere[VOXELS:] = group.changed[everywhere[VOXELS:] % len(group.changed)]
        return [part[:, everywhere] for part in (group.features, group.sizes, group.truth)]

    features, sizes, truth = map(torch.stack, zip(*map(sample, groups), strict=True))
    norm, md, reach = calibration(features.float(), sizes).unbind(-1)
    true_norm, true_md, along = truth.unbind(-1)
    fa, true_fa = _fa(norm, md), _fa(true_norm, true_md)
    known = torch.tensor([not group.real for group in groups], device=fa.device)[:, None, None]
    fluid = true_md[:, :1] > 1.5 * true_md[:, :1].quantile(0.3, dim=2, keepdim=True)
    tissue = (~fluid & (true_md > 0.15)).float()

    def error(length: Tensor) -> Tensor:
        return _mean(length.square() - 2 * length * along + true_norm.square(), tissue + 0.1 * fluid)

    total = (error(norm) / (error(sizes[..., 0]).detach() + 0.1 * _mean(sizes[..., 2].square(), tissue) + 1e-5)).mean()
    total = total + weights.md_error * _mean(((md - true_md) / sizes[..., 3]).abs(), tissue + 0.3 * fluid).mean()
    total = total + (_mean(interval_loss(fa - true_fa, reach) / sizes[..., 2].sqrt(), known * (true_md > 0.15))).mean()

    # Each range of FA, and fluid, on its own: or a fall in one would pay for a rise in another.
    ranges = [tissue[:, :1] * (true_fa[:, :1] >= low) * (true_fa[:, :1] < high) for low, high in pairwise(FA_RANGES)]
    regions = torch.stack([*ranges, 0.01 * fluid])[..., :VOXELS]
    fa_here, md_here, true_here = fa[..., :VOXELS], md[..., :VOXELS], true_fa[..., :VOXELS]
    level, md_level = _mean(true_here[:, :1], regions) + 0.08, _mean(true_md[:, :1, :VOXELS], regions) + 0.1

    # Or the noisiest scans, of which little can be asked, would be all that counts.
    share = 1 / (1 + (_mean(sizes[:, :1, :, 2], tissue[:, :1]) / HOPELESS_NOISE).square())

    def squared(difference: Tensor, scale: Tensor) -> Tensor:
        return (share * _squared_mean(difference, regions, scale).sum(dim=0)).mean()

    # Of a real patch the truth is itself a fit, which is sound only where FA is well above the noise.
    trusted = [known | (low >= SOUND_FA) for low in (*FA_RANGES[:-1], 0.0)]
    total = total + weights.bias * squared((fa_here - true_here) * torch.stack(trusted), level)
    total = total + weights.noise_shift * squared(fa_here[:, NOISIER, None] - fa_here[:, :1], level)
    total = total + weights.length_shift * squared(fa_here[:, LONGER, None] - fa_here[:, :1], level)
    total = total + weights.md_shift * squared(md_here[:, NOISIER:CHANGED] - md_here[:, :1], md_level)
    base_md = true_md[:, :1].clamp(min=0.15)
    for found, true, weight in ((fa, true_fa, weights.fa_change), (md / base_md, true_md / base_md, weights.md_change)):
        shown, made = ((values[:, CHANGED, None] - values[:, :1])[..., VOXELS:] for values in (found, true))
        # By its sign, so that a small change counts as a large one does.
        sign = (made / 0.03).tanh() * tissue[:, :1, VOXELS:]
        lost = ((made - shown) * sign).mean(dim=2) / ((made * sign).mean(dim=2) + 0.02)
        total = total + weight * (share[:, 0] * lost.square()).mean()
    return total


def _fa(norm: Tensor, md: Tensor) -> Tensor:
    return norm * (1.5 / (norm.square() + 3 * md.square() + 1e-4)).sqrt()


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    """Over the last axis; with few voxels it counts less."""
    return (values * weights).sum(dim=-1, keepdim=True) / (weights.sum(dim=-1, keepdim=True) + 5)


def _squared_mean(values: Tensor, weights: Tensor, scale: Tensor) -> Tensor:
    """As the product of two halves' means, to which the sampling's own noise adds nothing."""
    first, second = (_mean(values[..., half::2], weights[..., half::2]) for half in range(2))
    return first * second / scale.square()
