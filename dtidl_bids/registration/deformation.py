"""One level of non-linear registration: the smooth displacement that brings a scan's images onto a template's."""

from dataclasses import dataclass

import numpy as np
import torch
from nibabel.affines import apply_affine
from scipy import ndimage
from torch import Tensor

from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import CPU, as_float
from dtidl_bids.compute.filters import along, gaussian
from dtidl_bids.compute.optimise import minimise
from dtidl_bids.compute.sampling import inside, linear
from dtidl_bids.core.frames import grid_in_mm, scale_of, voxel_sizes
from dtidl_bids.registration.channels import Channels, Target
from dtidl_bids.registration.warp import Warp, corner_determinants

# Of the samples, as measured in the template: a newborn's brain gets as many as an adult's.
SPACING_MM = 2.5
MARGIN_MM = 10.0
# The weights of stretching and of bending, beside 1 for the mismatch. They were chosen on sherbrooke and philips_16dir.
MEMBRANE = 0.02
BENDING_MM2 = 1.5
# A cell pays for being pressed below this share of its volume.
LEAST_VOLUME = 0.15
FOLDING = 30.0


@dataclass(frozen=True)
class Level:
    """Knots, and the samples that are compared, lie at every so many points of the lattice."""

    knot_step: int
    sample_step: int
    blur_mm: float
    iterations: int


@dataclass(frozen=True, eq=False)
class Comparison:
    """On a lattice: the subject's (channels, X, Y, Z) images, how much each value counts, and the stiffness."""

    images: Array
    weights: Array
    stiffness: Array
    affine: Array


def on_lattice(subject: Channels, matrix: Array, coarsest_step: int) -> Channels:
    """The subject on an even grid along its own axes, around its brain. What lies beyond the scan is ignored."""
    sizes = voxel_sizes(subject.affine)
    steps = SPACING_MM / scale_of(matrix) / sizes
    voxels = np.argwhere((subject.images[0] > 0.5) | subject.ignored)
    low, high = voxels.min(axis=0), voxels.max(axis=0)
    cells = np.ceil(((high - low) / steps + 2 * MARGIN_MM / SPACING_MM) / coarsest_step).astype(int) * coarsest_step
    to_voxels = np.diag([*steps, 1])
    to_voxels[:3, 3] = (low + high - cells * steps) / 2

    places = grid_in_mm(tuple(cells + 1), to_voxels)
    stack = as_float(np.r_[subject.images, subject.ignored[None]], CPU)
    # Against aliasing, where the voxels are finer than the lattice.
    smooth = gaussian(stack, list(0.4 * np.sqrt((steps**2 - 1).clip(0))))
    *images, ignored = linear(smooth, as_float(places, CPU)).numpy()
    beyond = ~inside(torch.from_numpy(places), subject.ignored.shape).numpy()
    return Channels(np.stack(images), subject.affine @ to_voxels, (ignored > 0.5) | beyond)


def near_brain(brain: Array) -> Array:
    """On a lattice: the samples that are compared."""
    return ndimage.distance_transform_edt(~brain) * SPACING_MM <= MARGIN_MM - SPACING_MM


def deform(pair: Comparison, template: Channels, start: Warp, level: Level, device: torch.device) -> Warp:
    """Minimise the weighted squared mismatch, plus the energy of the whole displacement (Ashburner 2007)."""
    knots = (slice(None, None, level.knot_step),) * 3
    knot_affine = pair.affine @ np.diag([level.knot_step] * 3 + [1])
    stiffness = gaussian(as_float(pair.stiffness, device), level.knot_step / 3)[knots]
    initial = as_float(start.on_grid(tuple(stiffness.shape), knot_affine).displacement, device)
    edges = as_float((start.matrix @ knot_affine)[:3, :3], device)

    mismatch = _Mismatch(pair, template, start.matrix, level, device)
    samples_a_knot = (level.knot_step / level.sample_step) ** 3
    change = torch.zeros_like(initial, requires_grad=True)

    def displacement() -> Tensor:
        # Smooth steps reach a wide misfit in far fewer iterations.
        return initial + (gaussian(change, 1.2) + 0.15 * change) * change.numel() ** 0.5

    def cost() -> Tensor:
        field = displacement()
        energy = _elastic_energy(field, stiffness, level.knot_step * SPACING_MM) + _crushing(field, edges)
        return 1000 * (mismatch(field) + samples_a_knot * energy) / mismatch.count

    minimise(cost, [change], level.iterations)
    return unfolded(Warp(start.matrix, displacement().detach().cpu().numpy(), knot_affine))


class _Mismatch:
    """The sum of weighted squared differences, as a function of the (3, X, Y, Z) displacement at the knots."""

    def __init__(self, pair: Comparison, template: Channels, matrix: Array, level: Level, device: torch.device) -> None:
        thinned = (slice(None), *(slice(None, None, level.sample_step),) * 3)
        weights = pair.weights[thinned]
        counted = weights.any(axis=0)
        affine = matrix @ pair.affine @ np.diag([level.sample_step] * 3 + [1])
        blurred = gaussian(as_float(pair.images, device), level.blur_mm / SPACING_MM)[thinned]

        self.count = int(counted.sum())
        self.samples = torch.as_tensor(np.flatnonzero(counted), device=device)
        self.points = as_float(apply_affine(affine, np.argwhere(counted)).T, device)
        self.values = blurred.flatten(1)[:, self.samples]
        self.weights = as_float(weights[:, counted], device)
        self.target = Target.of(template, level.blur_mm, device)
        ratio = level.knot_step // level.sample_step
        self.interpolations = [as_float(_interpolation(length, ratio), device) for length in counted.shape]

    def __call__(self, field: Tensor) -> Tensor:
        for axis in (2, 1, 0):
            field = along(field, self.interpolations[axis], axis)
        moved = self.points + field.flatten(1).index_select(1, self.samples)
        return ((self.target.at(moved.T) - self.values).square() * self.weights).sum()


def _interpolation(length: int, ratio: int) -> Array:
    """(length, knots): linear, between knots that lie `ratio` samples apart."""
    return (1 - np.abs(np.arange(length)[:, None] - np.arange(0, length, ratio)) / ratio).clip(0)


def _elastic_energy(field: Tensor, stiffness: Tensor, spacing_mm: float) -> Tensor:
    energy = field.new_zeros(())
    for axis in range(3):
        strain = field.diff(dim=axis + 1) / spacing_mm
        curvature = strain.diff(dim=axis + 1) / spacing_mm
        knots = stiffness.shape[axis]
        between = torch.minimum(stiffness.narrow(axis, 0, knots - 1), stiffness.narrow(axis, 1, knots - 1))
        energy = energy + MEMBRANE * (strain.square().sum(dim=0) * between).sum()
        energy = energy + BENDING_MM2 * (curvature.square().sum(dim=0) * stiffness.narrow(axis, 1, knots - 2)).sum()
    return energy


def _crushing(field: Tensor, edges: Tensor) -> Tensor:
    shortfalls = [(LEAST_VOLUME - corner_determinants(field, edges, (side,) * 3)).relu() for side in (0, 1)]
    return FOLDING * (shortfalls[0].square().sum() + shortfalls[1].square().sum())


def unfolded(warp: Warp) -> Warp:
    """The cost watches two corners of each cell. Where another has folded, the field is smoothed until none has."""
    for _ in range(100):
        folded = np.pad(warp.least_determinants() < LEAST_VOLUME / 5, (0, 1))
        if not folded.any():
            break
        around = ndimage.maximum_filter(folded, 3)
        smooth = ndimage.gaussian_filter(warp.displacement, (0, 0.5, 0.5, 0.5), mode="nearest")
        warp = Warp(warp.matrix, np.where(around, smooth, warp.displacement), warp.affine)
    return warp
