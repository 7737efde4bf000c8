"""Affine, then non-linear registration of a brain to the template.

The map runs from the subject to the template. Every point of the subject's field of view then has something to
be compared with, so a brain that is only partly covered needs no special care.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial.transform import Rotation
from torch import Tensor

from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import CPU, as_float
from dtidl_bids.compute.filters import gaussian, gradient, masked_gaussian
from dtidl_bids.compute.optimise import minimise
from dtidl_bids.compute.sampling import grid_points, linear, transform
from dtidl_bids.compute.splines import expand, spline_bases
from dtidl_bids.core.frames import array_to_scanner, grid_in_mm, voxel_sizes
from dtidl_bids.registration.template import Channels

SAMPLE_MM = 3.0
MARGIN_MM = 12.0
# Masks are seldom drawn to the last voxel.
LESION_MARGIN_MM = 4.0
RADIUS_MM = 60.0
# Starting poses: degrees about x, y and z, and mm up or down.
STARTS = ((-40, -20, 0, 20, 40), (-30, 0, 30), (-50, -25, 0, 25, 50), (-20, 0, 20, 40))
REFINED_STARTS = 4
# Knot spacing and blur, in mm.
WARP_LEVELS = ((28.0, 4.0), (14.0, 2.0))
MIN_DICE = 0.85
MIN_CORRELATION = 0.55
MEMBRANE = 0.12
SHAPE_PRIOR = 0.005


@dataclass(frozen=True, eq=False)
class Warp:
    """A scanner point p lies in the template at `matrix` p plus `displacement`, (3, X, Y, Z) on the grid `affine`."""

    matrix: Array
    displacement: Array
    affine: Array

    @classmethod
    def identity(cls, shape: tuple[int, ...], affine: Array) -> "Warp":
        return cls(np.eye(4), np.zeros((3, *shape), dtype=np.float32), affine)

    def then_back(self, other: "Warp") -> "Warp":
        """This one forward and then the other backward, as one warp on this one's grid."""
        points, matrix = (
            grid_in_mm(self.displacement.shape[1:], self.affine),
            np.linalg.solve(other.matrix, self.matrix),
        )
        displacement = other.backward(self.forward(points)) - apply_affine(matrix, points)
        return Warp(matrix, np.ascontiguousarray(np.moveaxis(displacement, -1, 0), dtype=np.float32), self.affine)

    def forward(self, points: Array) -> Array:
        return self._forward(as_float(points, CPU)).numpy()

    def backward(self, targets: Array) -> Array:
        wanted, undo = as_float(targets, CPU), as_float(np.linalg.inv(self.matrix), CPU)
        points = transform(undo, wanted)
        for _ in range(12):
            points += 0.7 * (wanted - self._forward(points)) @ undo[:3, :3].T
        return points.numpy()

    def _forward(self, points: Tensor) -> Tensor:
        local = linear(as_float(self.displacement, CPU), transform(as_float(np.linalg.inv(self.affine), CPU), points))
        return transform(as_float(self.matrix, CPU), points) + local.movedim(0, -1)


@dataclass(frozen=True, eq=False)
class Registration:
    warp: Warp
    # Within the field of view: the brains' overlap, and the correlation of their white matter inside.
    dice: float
    correlation: float
    least_jacobian: float

    @property
    def sound(self) -> bool:
        return self.dice >= MIN_DICE and self.correlation >= MIN_CORRELATION


class _Pair:
    """The subject's points in and around its brain, on a grid of about SAMPLE_MM."""

    def __init__(self, subject: Channels, template: Channels, device: torch.device) -> None:
        self.subject, self.device = subject, device
        self.stride = tuple(max(round(SAMPLE_MM / size), 1) for size in voxel_sizes(subject.affine))
        self.affine = subject.affine @ np.diag([*self.stride, 1])
        tissue = self._thin(subject.images[0]) > 0.3
        lesion = np.zeros_like(tissue) if subject.lesion is None else self._thin(subject.lesion)
        self.brain = ndimage.binary_fill_holes(tissue | lesion)
        near = ndimage.distance_transform_edt(~self.brain, voxel_sizes(self.affine)) <= MARGIN_MM
        if lesion.any():
            near &= ndimage.distance_transform_edt(~lesion, voxel_sizes(self.affine)) > LESION_MARGIN_MM
        self.region = torch.as_tensor(np.flatnonzero(near), device=device)
        self.points = transform(as_float(self.affine, device), grid_points(near.shape, device)).flatten(0, 2)[
            self.region
        ]
        step = max(round(2 / voxel_sizes(template.affine).min()), 1)
        self.template = gaussian(as_float(template.images, device), 0.4 * step)[:, ::step, ::step, ::step].contiguous()
        self.template_affine = template.affine @ np.diag([step, step, step, 1])

    def _thin(self, volume: Array) -> Array:
        return volume[:: self.stride[0], :: self.stride[1], :: self.stride[2]]

    def blurred(self, sigma_mm: float) -> tuple[Tensor, Tensor]:
        """The subject's values at its points, and the template's images."""
        images, sigma = as_float(self.subject.images, self.device), list(sigma_mm / voxel_sizes(self.subject.affine))
        if self.subject.lesion is None:
            subject = gaussian(images, sigma)
        else:
            subject = masked_gaussian(images, as_float(~self.subject.lesion, self.device), sigma)
        values = subject[:, :: self.stride[0], :: self.stride[1], :: self.stride[2]].flatten(1)[:, self.region]
        # Zeros around the template, since a look-up beyond its faces continues them.
        template = gaussian(self.template, list(sigma_mm / voxel_sizes(self.template_affine)))
        return values, torch.nn.functional.pad(template, (1,) * 6)

    def look_up(self, template: Tensor, targets: Tensor) -> Tensor:
        return linear(template, transform(as_float(np.linalg.inv(self.template_affine), self.device), targets) + 1)


def register(subject: Channels, template: Channels, device: torch.device = CPU) -> Registration:
    pair = _Pair(subject, template, device)
    coarse = pair.blurred(6.0)
    refined = [_affine(pair, coarse, start, samples=3000) for start in _best_starts(pair, coarse)]
    matrix, _ = _affine(pair, pair.blurred(3.0), min(refined, key=lambda found: found[1])[0], samples=20000)
    displacement = torch.zeros((3, *pair.brain.shape), device=device)
    for knots_mm, sigma_mm in WARP_LEVELS:
        displacement = _deform(pair, pair.blurred(sigma_mm), matrix, displacement, knots_mm)
    return _judge(pair, Warp(matrix, displacement.cpu().numpy(), pair.affine))


def _best_starts(pair: _Pair, images: tuple[Tensor, Tensor]) -> list[Array]:
    """The brains' centres are laid together, so the scanner's origin plays no part."""
    brains = (pair.brain, pair.affine), (pair.template[0].cpu().numpy() > 0.3, pair.template_affine)
    own, theirs = (np.argwhere(brain) @ affine[:3, :3].T + affine[:3, 3] for brain, affine in brains)
    # The longest extent of a brain survives a cut-off top or bottom.
    scale = np.sqrt(np.linalg.eigvalsh(np.cov(theirs.T))[-1] / np.linalg.eigvalsh(np.cov(own.T))[-1])
    few, starts, costs = slice(None, None, max(len(pair.points) // 2000, 1)), [], []
    own_centre, centre = own.mean(axis=0), theirs.mean(axis=0)
    for *degrees, lift in itertools.product(*STARTS):
        matrix = np.eye(4)
        matrix[:3, :3] = scale * Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
        matrix[:3, 3] = centre + np.array([0, 0, lift]) - matrix[:3, :3] @ own_centre
        found = pair.look_up(images[1], transform(as_float(matrix, pair.device), pair.points[few]))
        starts.append(matrix)
        costs.append((found - images[0][:, few]).square().mean().item())
    return [starts[number] for number in np.argsort(costs)[:REFINED_STARTS]]


def _affine(pair: _Pair, images: tuple[Tensor, Tensor], start: Array, samples: int) -> tuple[Array, float]:
    few = slice(None, None, max(len(pair.points) // samples, 1))
    placed = transform(as_float(start, pair.device), pair.points[few])
    centre, change = placed.mean(dim=0), torch.zeros((3, 4), device=pair.device, requires_grad=True)
    basis = torch.cat([(placed - centre) / RADIUS_MM * 2, torch.ones_like(placed[:, :1])], dim=1)
    identity, linear_part = torch.eye(3, device=pair.device), as_float(start[:3, :3], pair.device)

    def cost() -> Tensor:
        total = (identity + change[:, :3] * 2 / RADIUS_MM) @ linear_part
        stretch = total.T @ total
        # A thin slab says little about shear and scale across it.
        uneven = (stretch / stretch.trace() * 3 - identity).square().sum()
        mismatch = (pair.look_up(images[1], placed + basis @ change.T) - images[0][:, few]).square().mean()
        return 1000 * (mismatch + SHAPE_PRIOR * uneven)

    minimise(cost, [change], iterations=50)
    step, found = np.eye(4), change.detach().cpu().double().numpy()
    step[:3, :3] += found[:, :3] * 2 / RADIUS_MM
    step[:3, 3] = found[:, 3] + (np.eye(3) - step[:3, :3]) @ centre.cpu().double().numpy()
    return step @ start, cost().item()


def _deform(pair: _Pair, images: tuple[Tensor, Tensor], matrix: Array, start: Tensor, knots_mm: float) -> Tensor:
    sizes, placed = voxel_sizes(pair.affine), transform(as_float(matrix, pair.device), pair.points)
    bases = spline_bases(pair.brain.shape, knots_mm / sizes, pair.device)
    coefficients = torch.zeros([3, *(basis.shape[1] for basis in bases)], device=pair.device, requires_grad=True)

    def cost() -> Tensor:
        displacement = start + expand(coefficients, bases)
        found = pair.look_up(images[1], placed + displacement.flatten(1).index_select(1, pair.region).T)
        strains = [(displacement.diff(dim=axis + 1) / sizes[axis]).square() for axis in range(3)]
        # The fourth power keeps the map from folding.
        energy = torch.stack([(strain * (1 + 8 * strain)).sum() for strain in strains]).sum()
        return 1000 * ((found - images[0]).square().sum() + MEMBRANE * energy) / len(placed)

    minimise(cost, [coefficients], iterations=40)
    return start + expand(coefficients.detach(), bases)


def _judge(pair: _Pair, warp: Warp) -> Registration:
    own, template = pair.blurred(2.0)
    theirs = pair.look_up(template, as_float(warp.forward(pair.points.cpu().numpy()), pair.device))
    first, second = own[0] > 0.5, theirs[0] > 0.5
    dice = 2 * (first & second).sum() / (first.sum() + second.sum()).clamp(min=1)
    correlation = torch.corrcoef(torch.stack([own[1, first], theirs[1, first]]))[0, 1].nan_to_num(0)
    slopes = [gradient(as_float(warp.displacement, CPU), axis).numpy()[:, pair.brain].T for axis in range(3)]
    per_mm = np.stack(slopes, axis=2) / voxel_sizes(pair.affine) @ array_to_scanner(pair.affine).T
    jacobian = np.linalg.det(warp.matrix[:3, :3] + per_mm) / np.linalg.det(warp.matrix[:3, :3])
    return Registration(warp, dice.item(), correlation.item(), float(jacobian.min()))
