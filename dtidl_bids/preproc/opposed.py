"""The off-resonance field from b0 images with opposed phase encoding (the model of Andersson et al. 2003).

The field is a sum of cubic B-splines from coarse to fine. It is the one under which the images, each moved
rigidly, unwarped and modulated by its Jacobian, agree best.

A smooth difference of brightness can be explained by a Jacobian as well, and that bends the field. So the coarse levels
go by edges alone. Brightness counts in the fine ones only as far as the images then turn out to agree in it, and
even then not its broad shading, which a small move within the coil changes.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from dtidl_bids.base.types import Array
from dtidl_bids.compute import sampling
from dtidl_bids.compute.device import CPU, as_float
from dtidl_bids.compute.filters import along, gaussian, gradient, masked_gaussian
from dtidl_bids.compute.optimise import minimise
from dtidl_bids.compute.rigid import HEAD_RADIUS_MM, rigid_matrix, rigid_tensor
from dtidl_bids.compute.splines import expand, spline_bases
from dtidl_bids.compute.tiling import bounding_box
from dtidl_bids.core.frames import array_to_scanner, voxel_sizes
from dtidl_bids.core.scan import Scan
from dtidl_bids.preproc.brightness import Brightness
from dtidl_bids.preproc.field import Field, unfold
from dtidl_bids.preproc.geometry import Pose, View
from dtidl_bids.preproc.series import Series, resample


@dataclass(frozen=True)
class Level:
    knots_mm: float
    blur_mm: float
    sample_mm: float
    iterations: int
    moves: bool = True


COARSE = (Level(30.0, 6.0, 6.0, 40), Level(18.0, 4.0, 6.0, 50), Level(11.0, 2.5, 6.0, 60))
FINE = (Level(7.0, 0.0, 3.0, 50), Level(4.5, 0.0, 2.5, 50, moves=False))
# In voxels, at every level. The Jacobian is a central difference, which averages over two voxels of the phase axis, and
# the field would ripple to explain any finer detail.
PHASE_BLUR = 0.7
# The mismatch without broad shading, over its part that no local gain or contrast explains. It is up to 1.1 in a real
# pair of one protocol, and over 1.25 in one of two.
SHADED = (1.15, 1.25)
# Weights of the roughness, chosen on a real pair of 3 mm voxels.
MEMBRANE = 0.0005
BENDING_MM2 = 0.04
HEAD_MARGIN_MM = 12.0
FOLDING = 5.0
FOLD_BARRIER = 0.85


def estimate_field(images: list[Scan], device: torch.device = CPU) -> Field:
    """The field on the grid, and at the head position, of the first of these one-volume scans."""
    series = Series.of(images, device=device)
    problem = _coarse(series, [(level, 0.0) for level in COARSE])
    if problem.shading > SHADED[0]:
        # Or edges alone lost their way where the signal has piled up. Then brightness finds a fit with better edges.
        other = _coarse(series, [*((level, 1.0) for level in COARSE), (COARSE[-1], 0.0)])
        problem = other if other.shading < SHADED[1] and other.in_edges < problem.in_edges else problem
    trust = float(np.interp(problem.shading, SHADED, (1, 0)))
    for level in (COARSE[-1], *FINE) if trust else FINE:
        problem.solve(level, trust)
    hz = unfold(problem.hz.cpu().numpy(), [replace(images[0].encoding, polarity=sign) for sign in (1, -1)])
    corrected, _ = resample(Series.of(images, hz, device), problem.poses(), images[0])
    return Field.of_images(hz, corrected.data, images[0].affine)


def _coarse(series: Series, levels: list[tuple[Level, float]]) -> "_Problem":
    problem = _Problem(series)
    for level, trust in levels:
        problem.solve(level, trust)
    return problem


class _Problem:
    """Unknowns are scaled to mm: the largest displacement that the field causes, and rotation at the head's rim."""

    def __init__(self, series: Series) -> None:
        self.series, self.space = series, series.space
        self.sizes = voxel_sizes(self.space.affine)
        self.mm_per_hz = max(float(np.linalg.norm(view.shift_per_hz)) for view in series.views)
        self.displacement = torch.zeros(self.space.shape, device=series.device)
        self.motion = torch.zeros((len(series), 6), device=series.device, requires_grad=True)
        self.opposed = _first_opposed(series.views)
        # In mm per Hz: how the field draws that image and the first apart.
        apart = series.views[self.opposed].shift_per_hz - series.views[0].shift_per_hz
        self.apart = as_float(apart, series.device)
        self.free = as_float(_free_motion(len(series), self.opposed, apart), series.device)
        still = series.preview(np.arange(len(series)), [Pose.still()] * len(series))
        self.region, self.level = _head_region(still.mean(dim=0), self.sizes)
        self.shading, self.in_edges = 1.0, 0.0
        self.gains = 1 / still[:, self.region].mean(dim=1).clamp(min=1e-12) * still[:, self.region].mean()

    @property
    def hz(self) -> Tensor:
        points = self.space.to_points(sampling.grid_points(self.space.shape, self.series.device))
        return self.displacement / self.mm_per_hz + points @ self.tilt(self.parameters().detach())

    def tilt(self, parameters: Tensor) -> Tensor:
        """In Hz per mm: the slope of a field that undoes what the opposed image's turn does along the phase axis.

        There a turn and a sloping field look alike. With this added to the splines, the two no longer trade off, and
        the turn is found by what it does across that axis.
        """
        return torch.linalg.cross(parameters[self.opposed, 3:], self.apart) / self.apart.square().sum().clamp(min=1e-12)

    def parameters(self) -> Tensor:
        return (self.free @ self.motion[..., None])[..., 0]

    def poses(self) -> list[Pose]:
        return [Pose(rigid_matrix(row), np.zeros((3, 3))) for row in self.parameters().detach().cpu().double().numpy()]

    def solve(self, level: Level, trust: float) -> None:
        """`trust`, from 0 to 1, is how far a difference of brightness counts as one of geometry."""
        series, device = self.series, self.series.device
        stride = tuple(max(round(level.sample_mm / size), 1) for size in self.sizes)
        thinned = tuple(slice(None, None, step) for step in stride)
        bases = spline_bases(self.space.shape, level.knots_mm / self.sizes, device)
        coefficients = torch.zeros([basis.shape[1] for basis in bases], device=device, requires_grad=True)
        region = self.region[thinned].flatten().nonzero()[:, 0]
        points = self.space.to_points(sampling.grid_points(self.space.shape, device, stride)).flatten(0, 2)[region]
        # Off the voxel centres while the head may move. Interpolation smooths an image, and any move would pay.
        jitter = np.random.default_rng(0).uniform(-0.5, 0.5, (len(region), 3)) * level.moves
        offsets = as_float(jitter @ self.space.affine[:3, :3].T, device)
        points = points + offsets
        scale = 1 / self.level[thinned].flatten()[region]
        blurred = [
            gain * gaussian(volume, _blur(level, view))
            for gain, volume, view in zip(self.gains, series.volumes, series.views, strict=True)
        ]
        start, spacing = self.displacement[thinned], self.sizes * stride
        to_scanner = as_float(array_to_scanner(self.space.affine), device)

        sampled_bases = [basis[part] for basis, part in zip(bases, thinned, strict=True)]

        # Central differences of the field are those of its bases, so each is one more expansion, within the head's box.
        box = bounding_box(self.region[thinned].cpu().numpy())
        inner = self.region[thinned][box].flatten().nonzero()[:, 0]
        differenced = [
            [*sampled_bases[:a], gradient(sampled_bases[a][..., None], 0)[..., 0], *sampled_bases[a + 1 :]]
            for a in range(3)
        ]
        boxed = [
            [basis[part] for basis, part in zip(three, box, strict=True)] for three in (sampled_bases, *differenced)
        ]
        per_mm = torch.block_diag(to_scanner.new_ones(1, 1), to_scanner / as_float(spacing, device)) / self.mm_per_hz
        local_start = torch.stack([start, *(gradient(start, axis) for axis in range(3))]).flatten(1)[:, region]
        roughness = _Roughness(start, sampled_bases, spacing)

        def unwarp_all() -> list[tuple[Tensor, Tensor]]:
            change = torch.stack([expand(coefficients, three).flatten().index_select(0, inner) for three in boxed])
            parameters = self.parameters() if level.moves else self.parameters().detach()
            tilt = self.tilt(parameters)
            local = per_mm @ (local_start + change)
            hz = local[0] + (offsets.T * local[1:]).sum(dim=0) + points @ tilt
            local = torch.cat([hz[None], local[1:] + tilt[:, None]])
            return [
                _locate(view, rigid_tensor(row), points, local)
                for view, row in zip(series.views, parameters, strict=True)
            ]

        # Settled beforehand, or the images could agree by leaving each other's field of view.
        for volume, (voxels, _) in zip(blurred, unwarp_all(), strict=True):
            scale = scale * sampling.inside(voxels, volume.shape)

        brightness = Brightness(points, as_float(series.views[0].shift_per_hz, device))

        def cost() -> Tensor:
            located = unwarp_all()
            stretch = torch.stack([stretch for _, stretch in located])
            values = torch.stack([sampling.linear(v, voxels) for v, (voxels, _) in zip(blurred, located, strict=True)])
            values = values * (1 + stretch) * scale
            mismatch = brightness.unshaded(values).square().mean(dim=0).sum()
            if trust < 1:
                in_edges = brightness.unexplained(values).square().mean(dim=0).sum()
                self.shading, self.in_edges = mismatch.item() / max(in_edges.item(), 1e-12), in_edges.item()
                mismatch = torch.lerp(in_edges, mismatch, trust)
            folding = (stretch.abs() - FOLD_BARRIER).clamp(min=0).square().sum()
            return 1000 * (mismatch + FOLDING * folding + roughness(coefficients)) / len(region)

        minimise(cost, [coefficients, self.motion] if level.moves else [coefficients], level.iterations)
        self.displacement = self.displacement + expand(coefficients.detach(), bases)


def _blur(level: Level, view: View) -> list[float]:
    sigmas = level.blur_mm / voxel_sizes(view.from_voxels)
    axis = view.encoding.phase_axis or 0
    sigmas[axis] = max(sigmas[axis], PHASE_BLUR)
    return list(sigmas)


def _first_opposed(views: list[View]) -> int:
    apart = [np.linalg.norm(view.shift_per_hz - views[0].shift_per_hz) for view in views]
    return int(np.argmax(np.array(apart) > 0.5 * np.linalg.norm(views[0].shift_per_hz)))


def _free_motion(count: int, opposed: int, apart: Array) -> Array:
    """For each image, the matrix from unknowns to rigid parameters.

    The first image stays. The first that is opposed to it may not move along the phase axis, because that cannot
    be told from a constant field.
    """
    free = np.tile(np.diag([1.0] * 3 + [1 / HEAD_RADIUS_MM] * 3), (count, 1, 1))
    free[0] = 0
    axis = apart / max(np.linalg.norm(apart), 1e-12)
    free[opposed, :3, :3] -= np.outer(axis, axis)
    return free


def _head_region(image: Tensor, sizes: Array) -> tuple[Tensor, Tensor]:
    """The head with a margin, and its local intensity, by which dim and bright parts are made to count alike."""
    head = gaussian(image, list(3 / sizes)) > 0.5 * image.mean()
    level = masked_gaussian(image, head.float(), list(20 / sizes)) + 0.2 * image[head].mean()
    distance = ndimage.distance_transform_edt(~head.cpu().numpy(), sizes)
    return torch.as_tensor(distance <= HEAD_MARGIN_MM, device=image.device), level


def _locate(view: View, rigid: Tensor, points: Tensor, field: Tensor) -> tuple[Tensor, Tensor]:
    """`View.locate` with gradients: voxel coordinates, and the Jacobian less one."""
    shift = as_float(view.shift_per_hz, points.device)
    to_voxels = as_float(np.linalg.inv(view.from_voxels), points.device)
    placed = (to_voxels @ rigid)[:3]
    voxels = torch.addmm(placed[:, 3:], placed[:, :3], points.T).addr(to_voxels[:3, :3] @ shift, field[0])
    return voxels.T, torch.cat([shift.new_zeros(1), shift @ rigid[:3, :3]]) @ field


class _Roughness:
    """It is quadratic in the field, and so is worked out on the coefficients, which are far fewer than the voxels."""

    def __init__(self, start: Tensor, bases: list[Tensor], spacing: Array) -> None:
        zero = start.new_zeros([basis.shape[1] for basis in bases]).requires_grad_()
        at_start = _roughness(start + expand(zero, bases), spacing)
        self.constant, (self.slope,) = at_start.detach(), torch.autograd.grad(at_start, zero)
        self.overlaps, self.penalties = [basis.T @ basis for basis in bases], []
        for basis, step in zip(bases, spacing, strict=True):
            first, second = (basis.diff(n=order, dim=0) / step**order for order in (1, 2))
            self.penalties.append(MEMBRANE * first.T @ first + BENDING_MM2 * second.T @ second)

    def __call__(self, coefficients: Tensor) -> Tensor:
        # The matrices are symmetric, so half the gradient can be worked out as a constant.
        fixed, half = coefficients.detach(), torch.zeros_like(coefficients)
        for axis, penalty in enumerate(self.penalties):
            part = fixed * fixed.numel()
            for other, overlap in enumerate(self.overlaps):
                part = along(part, penalty if other == axis else overlap, other)
            half += part
        return self.constant + ((self.slope + 2 * half) * coefficients).sum() - (half * fixed).sum()


def _roughness(displacement: Tensor, spacing: Array) -> Tensor:
    total = displacement.new_zeros(())
    for axis, step in enumerate(spacing):
        slope = displacement.diff(dim=axis) / step
        total = total + MEMBRANE * slope.square().sum() + BENDING_MM2 * (slope.diff(dim=axis) / step).square().sum()
    return total
