"""Affine registration of a brain to the template, from any pose."""

import itertools

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation
from torch import Tensor

from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import as_float
from dtidl_bids.compute.filters import masked_gaussian
from dtidl_bids.compute.optimise import minimise
from dtidl_bids.compute.sampling import transform
from dtidl_bids.core.frames import voxel_sizes
from dtidl_bids.registration.channels import Channels, Target, points_of

SAMPLE_MM = 4.0
# The background is compared up to this far from the brain.
MARGIN_MM = 12.0
# About half a brain's width. It brings the linear part and the shift to one scale for the optimiser.
RADIUS_MM = 60.0
# Starting poses: degrees about x, y and z, and mm up or down.
STARTS = ((-40, -20, 0, 20, 40), (-30, 0, 30), (-50, -25, 0, 25, 50), (-20, 0, 20, 40))
REFINED_STARTS = 4
COARSE_BLUR_MM = 6.0
FINE_BLUR_MM = 3.0
SHAPE_PRIOR = 0.005


class _Samples:
    """The subject's points in and around its brain, less those that it is told to ignore."""

    def __init__(self, subject: Channels, device: torch.device) -> None:
        stride = np.maximum(np.round(SAMPLE_MM / voxel_sizes(subject.affine)), 1).astype(int)
        self.thinned = tuple(slice(None, None, step) for step in stride)
        self.subject = subject
        self.device = device

        affine = subject.affine @ np.diag([*stride, 1])
        ignored = subject.ignored[self.thinned]
        brain = ndimage.binary_fill_holes((subject.images[0][self.thinned] > 0.3) | ignored)
        self.chosen = (ndimage.distance_transform_edt(~brain, voxel_sizes(affine)) <= MARGIN_MM) & ~ignored
        self.brain_points = points_of(brain, affine)
        self.points = as_float(points_of(self.chosen, affine), device)

    def blurred(self, sigma_mm: float) -> Tensor:
        """(channels, points)."""
        images, known = (as_float(part, self.device) for part in (self.subject.images, ~self.subject.ignored))
        blurred = masked_gaussian(images, known, list(sigma_mm / voxel_sizes(self.subject.affine)))
        return blurred[:, *self.thinned].flatten(1)[:, torch.as_tensor(np.flatnonzero(self.chosen), device=self.device)]


def find_affine(subject: Channels, template: Channels, device: torch.device) -> Array:
    """The 4x4 matrix that takes the subject's scanner points to the template."""
    samples = _Samples(subject, device)
    values = samples.blurred(COARSE_BLUR_MM)
    target = Target.of(template, COARSE_BLUR_MM, device)
    starts = _best_starts(samples, values, target, template)
    refined = [_refine(samples.points, values, target, start, count=3000) for start in starts]
    best, _ = min(refined, key=lambda found: found[1])

    target = Target.of(template, FINE_BLUR_MM, device)
    return _refine(samples.points, samples.blurred(FINE_BLUR_MM), target, best, count=15000)[0]


def _best_starts(samples: _Samples, values: Tensor, target: Target, template: Channels) -> list[Array]:
    """The brains' centres are laid together, so the scanner's origin plays no part."""
    own = samples.brain_points
    theirs = points_of(template.images[0, ::2, ::2, ::2] > 0.3, template.affine @ np.diag([2, 2, 2, 1]))
    # The longest extent of a brain survives a cut-off top or bottom.
    scale = np.sqrt(np.linalg.eigvalsh(np.cov(theirs.T))[-1] / np.linalg.eigvalsh(np.cov(own.T))[-1])
    own_centre = own.mean(axis=0)
    centre = theirs.mean(axis=0)
    few = slice(None, None, max(len(samples.points) // 2000, 1))

    starts, costs = [], []
    for *degrees, lift in itertools.product(*STARTS):
        matrix = np.eye(4)
        matrix[:3, :3] = scale * Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
        matrix[:3, 3] = centre + np.array([0, 0, lift]) - matrix[:3, :3] @ own_centre
        found = target.at(transform(as_float(matrix, samples.device), samples.points[few]))
        starts.append(matrix)
        costs.append((found - values[:, few]).square().mean().item())
    return [starts[number] for number in np.argsort(costs)[:REFINED_STARTS]]


def _refine(points: Tensor, values: Tensor, target: Target, start: Array, count: int) -> tuple[Array, float]:
    """The matrix nearest to `start` that fits about `count` of the points best, and its cost."""
    device = points.device
    few = slice(None, None, max(len(points) // count, 1))
    placed = transform(as_float(start, device), points[few])
    centre = placed.mean(dim=0)
    basis = torch.cat([(placed - centre) / RADIUS_MM * 2, torch.ones_like(placed[:, :1])], dim=1)
    identity = torch.eye(3, device=device)
    linear_part = as_float(start[:3, :3], device)
    change = torch.zeros((3, 4), device=device, requires_grad=True)

    def cost() -> Tensor:
        total = (identity + change[:, :3] * 2 / RADIUS_MM) @ linear_part
        stretch = total.T @ total
        # A thin slab says little about shear and scale across it.
        uneven = (stretch / stretch.trace() * 3 - identity).square().sum()
        mismatch = (target.at(placed + basis @ change.T) - values[:, few]).square().mean()
        return 1000 * (mismatch + SHAPE_PRIOR * uneven)

    minimise(cost, [change], iterations=50)
    found = change.detach().cpu().double().numpy()
    step = np.eye(4)
    step[:3, :3] += found[:, :3] * 2 / RADIUS_MM
    step[:3, 3] = found[:, 3] + (np.eye(3) - step[:3, :3]) @ centre.cpu().double().numpy()
    return step @ start, cost().item()
