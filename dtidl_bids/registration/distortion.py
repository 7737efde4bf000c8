"""Susceptibility distortion from a T1w: the displacement along the phase axis under which the scan matches it.

The scan's own images teach what each shade of the T1w looks like in them, which gives undistorted images to aim at.
The field is supple only near the sinuses and ear canals. Brain is magnetically uniform, so inside it the field's
Laplacian is held near zero. Both keep a difference of contrast from passing for distortion.
"""

import numpy as np
import torch
from nibabel.affines import from_matvec
from scipy import ndimage
from torch import Tensor

from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import as_float
from dtidl_bids.compute.filters import Neighbourhoods, gaussian, gradient, masked_gaussian
from dtidl_bids.compute.optimise import minimise
from dtidl_bids.compute.rigid import Nudge
from dtidl_bids.compute.sampling import grid_points, inside, linear, transform
from dtidl_bids.compute.splines import expand, spline_bases
from dtidl_bids.core.volume import Volume
from dtidl_bids.registration.contrast import T1_MM, Diffusion, Grid
from dtidl_bids.registration.t1_brain import landmarks, strip

SAMPLE_MM = 3.0
# Knot spacing and blur, in mm.
LEVELS = ((30.0, 2.5), (18.0, 2.0), (12.0, 1.2), (9.0, 0.8))
# Of the T1w, over its level in the brain: from fluid to white matter.
SHADES = (0.25, 0.5, 0.75, 1.0, 1.25)
# Of the weighted image, the b0 and the spread.
SHARES = (1.0, 0.5, 0.5)
RIM_MM = 4.0
SHADING_MM, GAIN_MM = 14.0, 7.0
MEMBRANE, BENDING_MM2, LAPLACIAN_MM2, FOLDING, FOLD_BARRIER = 2.0, 20.0, 300.0, 100.0, 0.7
# About what the fit makes of an undistorted scan. A displacement counts as far as it stands out from that.
OWN_ERROR_MM, OWN_ERROR_REACH_MM = 1.0, 15.0


def estimate_displacement(scan: Diffusion, axis: int, t1: Volume, to_t1w: Array, lesion: Array) -> Array:
    """In mm along that array axis, over the undistorted head, on the scan's cropped grid; `lesion` is on that too."""
    problem = _Problem(scan, axis, t1, to_t1w, lesion)
    for knots_mm, blur_mm in LEVELS:
        problem.solve(knots_mm, blur_mm)
    found, brain = problem.displacement, as_float(scan.mask, problem.device)
    power = masked_gaussian(found.square(), brain, list(OWN_ERROR_REACH_MM / scan.images.sizes))
    return (found * power / (power + OWN_ERROR_MM**2)).cpu().numpy()


class _Problem:
    def __init__(self, scan: Diffusion, axis: int, t1: Volume, to_t1w: Array, lesion: Array) -> None:
        self.images, self.axis, self.to_t1w, self.device = scan.images, axis, to_t1w, scan.images.values.device
        stride = tuple(max(round(SAMPLE_MM / size - 0.01), 1) for size in scan.images.sizes)
        self.thinned, self.spacing = tuple(slice(None, None, step) for step in stride), scan.images.sizes * stride
        self.voxels = grid_points(scan.mask.shape, self.device, stride)
        self.displacement = torch.zeros(scan.mask.shape, device=self.device)
        self.healthy = torch.as_tensor(~ndimage.binary_dilation(lesion, iterations=2)[self.thinned], device=self.device)
        shade, brain = strip(t1.binned(T1_MM), Volume(scan.mask, to_t1w @ scan.images.affine), axis, self.device)
        depth, from_air = landmarks(brain, shade.voxel_sizes)
        hats = [np.interp(shade.data, SHADES, row) * brain for row in np.eye(len(SHADES))]
        # The brain looks larger in one contrast than in the other, and that is no distortion.
        shells = [(depth > low) & (depth <= low + 2.5) for low in (-5.0, -2.5, 0.0)]
        self.classes = Grid(as_float(np.stack([*hats, *shells, np.ones_like(brain)]), self.device), shade.affine)
        stiffness = 0.1 + 0.9 * np.square(((from_air - 8) / 30).clip(0, 1))
        self.guides = Grid(as_float(np.stack([depth, stiffness]), self.device), shade.affine)

    def solve(self, knots_mm: float, blur_mm: float) -> None:
        device, start = self.device, self.displacement[self.thinned]
        placed = transform(as_float(self.to_t1w @ self.images.affine, device), self.voxels)
        # A voxel of the scan is a blur of its own.
        extra = np.sqrt(max(np.mean(self.images.sizes**2) - np.mean(self.classes.sizes**2), 0)) / 2.5
        images, classes = self.images.blurred(blur_mm).values, self.classes.blurred(float(np.hypot(blur_mm, extra)))
        depth, stiffness = self.guides.at(placed)
        seen = self.healthy & inside(classes.voxels(placed), classes.values.shape[1:])
        unwarped = self._unwarp(images, start)[0].unflatten(1, depth.shape)
        mixture, shading, scale = self._learn(unwarped, classes.at(placed), depth, seen)
        expected = Grid(torch.tensordot(mixture, classes.values, dims=1), classes.affine)
        region = (scale[0] > 0).flatten().nonzero()[:, 0]
        points, shading, scale = (
            placed.flatten(0, 2)[region],
            shading.flatten(1)[:, region],
            scale.flatten(1)[:, region],
        )
        bases = spline_bases(self.displacement.shape, knots_mm / self.images.sizes, device)
        sampled = [basis[part] for basis, part in zip(bases, self.thinned, strict=True)]
        coefficients = torch.zeros([basis.shape[1] for basis in bases], device=device, requires_grad=True)
        nudge, near, shares = (
            Nudge(points.mean(dim=0)),
            Neighbourhoods(points, GAIN_MM),
            as_float(np.array(SHARES), device),
        )

        def cost() -> Tensor:
            displacement = start + expand(coefficients, sampled)
            values, stretch = self._unwarp(images, displacement, region)
            values, aim = values / (shading + 1e-12), expected.at(transform(nudge.tensor(), points))
            # The gain follows the field, or the Jacobian would be bent to explain it.
            sums = near.sums(torch.cat([values, aim]) * (aim.detach() * (scale > 0)).repeat(2, 1)) + 0.004
            errors = (values * near.at_points(sums[3:] / sums[:3]) - aim) * scale
            mismatch = shares @ ((1 + errors.square()).sqrt() - 1).sum(dim=1)
            folding = FOLDING * (stretch.abs() - FOLD_BARRIER).clamp(min=0).square().sum()
            return 10 * (mismatch + folding + self._roughness(displacement, depth, stiffness)) / len(region)

        minimise(cost, [coefficients, nudge.unknowns], iterations=30)
        self.displacement = self.displacement + expand(coefficients.detach(), bases)
        self.to_t1w = nudge.matrix() @ self.to_t1w
        self._remove_constant(self.displacement[self.thinned][depth > 0].median().item())

    def _unwarp(
        self, images: Tensor, displacement: Tensor, region: Tensor | slice = slice(None)
    ) -> tuple[Tensor, Tensor]:
        step = as_float(np.eye(3)[self.axis] / self.images.sizes, self.device)
        stretch = gradient(displacement, self.axis) / self.spacing[self.axis]
        voxels = self.voxels.flatten(0, 2)[region].T + displacement.flatten()[region] * step[:, None]
        return linear(images, voxels.T) * (1 + stretch.flatten()[region]), stretch

    def _learn(self, values: Tensor, classes: Tensor, depth: Tensor, seen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each image's mixture of the classes, its shading, and the weight of its mismatch."""
        sigma, deep = list(SHADING_MM / self.spacing), seen & (depth > 4)
        shading = masked_gaussian(values, (seen & (depth > 0)).float(), sigma)
        near = seen & (depth > -RIM_MM) & (shading[0] > 0)
        # A T1w does not tell fluid from bone, so only the weighted image is aimed at beyond the surface.
        regions = torch.stack([near, near & (depth > 2), near & (depth > 2)])
        weights = regions.float()
        for _ in range(3):
            shown, weighted = values / (shading + 1e-12), weights.flatten(1)[:, None] * classes.flatten(1)
            normal = weighted @ classes.flatten(1).T + torch.eye(len(classes), device=self.device)
            mixture = torch.linalg.solve(normal, (weighted * shown.flatten(1)[:, None]).sum(dim=2))
            expected = torch.tensordot(mixture, classes, dims=1)
            errors = shown - expected
            spread = torch.stack([1.5 * error[deep].abs().median() for error in errors])[:, None, None, None] + 0.01
            weights = regions / (1 + (errors / (2 * spread)).square())
            sums = gaussian(torch.stack([values * expected, expected.square()]) * weights, sigma)
            shading = sums[0] / (sums[1] + 1e-12)
        return mixture, shading, regions / spread * (1.5 - 0.5 * ((depth - 2) / 4).clamp(0, 1))

    def _roughness(self, displacement: Tensor, depth: Tensor, stiffness: Tensor) -> Tensor:
        total = laplacian = displacement.new_zeros(())
        for axis, step in enumerate(self.spacing):
            slope = displacement.diff(dim=axis) / step
            curve = slope.diff(dim=axis) / step
            for weight, part, first in ((MEMBRANE, slope, 0), (BENDING_MM2, curve, 1)):
                total = total + weight * (part.square() * stiffness.narrow(axis, first, part.shape[axis])).sum()
            laplacian = laplacian + curve[tuple(slice(None) if other == axis else slice(1, -1) for other in range(3))]
        sourceless = (stiffness * (depth / 10).clamp(0, 1))[1:-1, 1:-1, 1:-1]
        return total + LAPLACIAN_MM2 * (laplacian.square() * sourceless).sum()

    def _remove_constant(self, offset: float) -> None:
        """It cannot be told from a shift of the head. Scanners tune to the bulk of the brain, so its median goes."""
        step = np.eye(3)[self.axis] * offset / self.images.sizes
        voxels = grid_points(self.displacement.shape, self.device) - as_float(step, self.device)
        self.displacement = linear(self.displacement, voxels) - offset
        self.to_t1w = self.to_t1w @ from_matvec(np.eye(3), -self.images.affine[:3, :3] @ step)
