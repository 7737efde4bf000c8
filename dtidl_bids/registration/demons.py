"""The last level of registration, at the scale of single gyri: symmetric demons (Vercauteren et al. 2009).

The images are taken relative to their local contrast. Thin white matter under the cortex then counts as much as the
callosum, and a wide fall of FA counts for nothing.
"""

import numpy as np
import torch
from nibabel.affines import apply_affine
from torch import Tensor

from dtidl_bids.compute.device import as_float
from dtidl_bids.compute.filters import gaussian
from dtidl_bids.compute.sampling import grid_points, linear
from dtidl_bids.core.frames import grid_in_mm
from dtidl_bids.registration.channels import FA, SHAPE, TISSUE, Channels, Target
from dtidl_bids.registration.deformation import Comparison, unfolded
from dtidl_bids.registration.warp import Warp

STEPS = 11
# In samples of the lattice: the blur of each step, its greatest length, and the window of the local contrast.
FLUID_BLUR = 0.9
MAX_STEP = 0.5
WINDOW = 2.0
# In relative FA: where there is less contrast than this, it is noise.
LEAST_CONTRAST = 0.03
# Beside 1 for FA.
TISSUE_WEIGHT = 1.5
SHAPE_WEIGHT = 0.5
# Keeps a step short where the images are flat.
DAMPING = 0.1


def refine(pair: Comparison, template: Channels, start: Warp, device: torch.device) -> Warp:
    """Each step is smooth and short, and is composed with those before it."""
    counted = as_float(pair.weights > 0, device)
    subject = _relative(as_float(pair.images, device))
    target = Target.of(template, 0, device)
    points = grid_in_mm(pair.images.shape[1:], pair.affine)
    placed = as_float(apply_affine(start.matrix, points), device)
    displacement = (as_float(start.forward(points), device) - placed).movedim(-1, 0).contiguous()
    voxels = grid_points(pair.images.shape[1:], device)
    edges = as_float((start.matrix @ pair.affine)[:3, :3], device)

    for _ in range(STEPS):
        expected = _relative(target.at(placed + displacement.movedim(0, -1)))
        step = _step(subject, expected, counted)
        displacement = linear(displacement, voxels + step.movedim(0, -1)) + torch.tensordot(edges, step, dims=1)
    return unfolded(Warp(start.matrix, np.ascontiguousarray(displacement.cpu().numpy()), pair.affine))


def _relative(images: Tensor) -> Tensor:
    mean, mean_square = gaussian(torch.stack([images[FA], images[FA].square()]), WINDOW)
    contrast = (mean_square - mean.square()).clamp(min=0).sqrt() + LEAST_CONTRAST
    images[TISSUE] *= TISSUE_WEIGHT
    images[FA] = (images[FA] - mean) / contrast
    images[SHAPE] *= SHAPE_WEIGHT / contrast
    return images


def _step(subject: Tensor, expected: Tensor, counted: Tensor) -> Tensor:
    """(3, X, Y, Z), in samples: the local least-squares shift, by the mean of the two images' slopes."""
    sums = subject.new_zeros((4, *subject.shape[1:]))
    pull, steepness = sums[:3], sums[3]
    # A channel at a time stays within the cache.
    for own, theirs, weight in zip(subject, expected, counted, strict=True):
        difference = (own - theirs) * weight
        mean = (own + theirs) / 2
        for axis, length in enumerate(mean.shape):
            slope = (mean.narrow(axis, 2, length - 2) - mean.narrow(axis, 0, length - 2)) / 2
            pull[axis].narrow(axis, 1, length - 2).addcmul_(slope, difference.narrow(axis, 1, length - 2))
            steepness.narrow(axis, 1, length - 2).addcmul_(slope.square_(), weight.narrow(axis, 1, length - 2))
    smooth = gaussian(sums, FLUID_BLUR)
    step = smooth[:3] / (smooth[3] + DAMPING)
    return step * (MAX_STEP / step.square().sum(dim=0).sqrt().clamp(min=MAX_STEP))
