"""Rigid registration of two images of unlike contrast, by the directions of their edges."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import as_float
from dtidl_bids.compute.filters import gaussian
from dtidl_bids.compute.optimise import minimise
from dtidl_bids.compute.rigid import HEAD_RADIUS_MM, rigid_matrix, rigid_tensor
from dtidl_bids.compute.sampling import inside, transform
from dtidl_bids.core.frames import voxel_sizes
from dtidl_bids.preproc.geometry import Space

POINTS = 30000
SURFACE_SIGMA_MM = 5.0


def register_contrasts(
    fixed: Tensor, moving: Tensor, space: Space, mask: Array, sigmas_mm: tuple[float, ...], rng: np.random.Generator
) -> tuple[Array, float]:
    """The rigid matrix that takes points of `fixed` to their places in `moving`, and the agreement (0 to 1).

    Both images and the brain mask are on the grid of `space`. Normalised gradient fields (Haber and Modersitzki
    2006) ignore which side of an edge is bright, and any bias field. Fluid makes the brain look larger in one
    contrast than in the other; that swelling is fitted too, or the open bottom would turn it into a shift.
    """
    device, sizes = fixed.device, voxel_sizes(space.affine)
    points = space.draw_points(mask, POINTS, rng, device)
    points = points[inside(space.to_voxels(points), space.shape, margin=-1.0)]
    surface = space.with_slope(gaussian(as_float(mask, device), list(SURFACE_SIGMA_MM / sizes)))[1:]
    inward = space.sample(surface, points).T * (2.5 * SURFACE_SIGMA_MM)
    units = torch.tensor([1.0] * 3 + [1 / HEAD_RADIUS_MM] * 3, device=device)
    unknowns = torch.zeros(7, device=device, requires_grad=True)

    def edges(image: Tensor, sigma_mm: float) -> Tensor:
        slope = space.with_slope(gaussian(image.clamp(min=0).sqrt(), list(sigma_mm / sizes)))[1:]
        return slope / space.sample(slope, points).norm(dim=0).median().clamp(min=1e-12)

    def disagreement(target: Tensor, source: Tensor) -> Tensor:
        matrix = rigid_tensor(unknowns[:6] * units)
        found = matrix[:3, :3].T @ space.sample(source, transform(matrix, points + unknowns[6] * inward))
        lengths = (target.square().sum(dim=0) + 1) * (found.square().sum(dim=0) + 1)
        return -100 * ((target * found).sum(dim=0).square() / lengths).mean()

    for sigma in sigmas_mm:
        pair = space.sample(edges(fixed, sigma), points), edges(moving, sigma)
        minimise(partial(disagreement, *pair), [unknowns], iterations=25)
    return rigid_matrix((unknowns[:6] * units).detach().cpu().double().numpy()), -disagreement(*pair).item() / 100
