"""The brain in a T1w, found with the help of the diffusion scan's distorted one."""

import numpy as np
import torch
from scipy import ndimage

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import CPU, as_float
from dtidl_bids.compute.filters import masked_gaussian
from dtidl_bids.compute.tiling import bounding_box
from dtidl_bids.core.volume import Volume
from dtidl_bids.registration.contrast import SHADING_MM

# How far the true brain may lie from the distorted one: along the phase axis, and across it.
ALONG_MM, ACROSS_MM = 14.0, 3.0
# Over the local mean of the brain.
TISSUE = (0.58, 1.45)
BRIDGE_MM, CLOSING_MM = 3.0, 5.0


def strip(t1: Volume, distorted: Volume, phase_axis: int, device: torch.device) -> tuple[Volume, Array]:
    """The T1w around the brain, over its local level there, and its mask. Both volumes lie in one frame."""
    shortened = np.where(np.arange(3) == phase_axis, ACROSS_MM / ALONG_MM, 1)
    reach = ndimage.distance_transform_edt(~distorted.data, distorted.voxel_sizes * shortened) <= ACROSS_MM
    allowed = Volume(reach, distorted.affine).on_grid(t1.data.shape, t1.affine) > 0.3
    box, sizes = bounding_box(allowed, 5), t1.voxel_sizes
    affine = t1.affine.copy()
    affine[:3, 3] += affine[:3, :3] @ [part.start for part in box]
    image, allowed = t1.data[box], allowed[box]
    inner = _depth(distorted.on_grid(image.shape, affine) > 0.5, sizes) > 5
    brain = inner
    for _ in range(2):
        level = (
            masked_gaussian(as_float(image, device), as_float(brain, device), list(SHADING_MM / sizes)).cpu().numpy()
        )
        shade = image / np.where(level > 0, level, np.inf)
        tissue = allowed & (shade > TISSUE[0]) & (shade < TISSUE[1])
        labels, _ = ndimage.label(_depth(tissue, sizes) > BRIDGE_MM)
        within, counts = np.bincount(labels[inner], minlength=labels.max() + 1), np.bincount(labels.ravel())
        core = (np.r_[False, within[1:] > 0.5 * counts[1:]])[labels]
        brain = tissue & (_depth(~core, sizes) <= BRIDGE_MM + sizes.max())
        brain = ndimage.binary_fill_holes(_depth(_depth(~brain, sizes) <= CLOSING_MM, sizes) > CLOSING_MM)
        if brain.sum() < 0.5 * inner.sum():
            raise DataError("no brain can be told from the skull in it")
    return Volume(shade, affine), brain


def landmarks(brain: Array, sizes: Array) -> tuple[Array, Array]:
    """In mm: the depth, negative outside; and the distance from the front of the underside, where air is near."""
    depth = _depth(brain, sizes) - _depth(~brain, sizes)
    inward = np.stack(np.gradient(ndimage.gaussian_filter(brain.astype(np.float32), 6 / sizes)))
    underside = (np.abs(depth) < 3) & (inward[2] > 0.6 * np.linalg.norm(inward, axis=0))
    underside[:, : int(np.quantile(np.nonzero(brain)[1], 0.4))] = False
    return depth, _depth(~underside, sizes)


def white_matter(t1: Array, mask: Array, sizes: Array) -> Array:
    """Roughly, to be looked at: what is nearer to the local level of white matter than to that of grey."""
    image, sigma = as_float(t1, CPU), list(2 * SHADING_MM / sizes)
    seen = torch.as_tensor(mask) & (image > 0)
    white = seen & (image > masked_gaussian(image, seen.float(), sigma))
    for _ in range(4):
        shade = image / (masked_gaussian(image, white.float(), sigma) + 1e-12)
        grey = shade[seen & ~white & (shade > 0.45)]
        white = seen & (shade > (1 + (grey.median() if len(grey) else 0.6)) / 2)
    return white.numpy()


def _depth(region: Array, sizes: Array) -> Array:
    return ndimage.distance_transform_edt(region, sizes)
