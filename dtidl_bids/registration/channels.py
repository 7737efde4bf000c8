"""The images that registration compares."""

from dataclasses import dataclass

import numpy as np
import torch
from nibabel.affines import apply_affine
from scipy import ndimage
from torch import Tensor

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import CPU, as_float
from dtidl_bids.compute.filters import gaussian
from dtidl_bids.compute.sampling import linear, transform
from dtidl_bids.compute.tiling import bounding_box
from dtidl_bids.core import tensor
from dtidl_bids.core.frames import array_to_scanner, voxel_sizes

# The channels of a diffusion scan, in order. All are relative to the scan's own values, so that b-value and age
# matter little.
TISSUE = 0  # 1 in tissue, healthy or not; 0 in fluid and outside the brain
FA = 1  # about 1 in the densest tracts
SHAPE = slice(2, 7)  # the tensor's traceless part along scanner axes, whose length is that FA
WATER = 7  # MD, from 0 in healthy tissue to 1 in fluid and outside the brain
BRAIN = 8  # the brain mask

FREE_WATER_MD = 3e-3
# Oedema and white-matter lesions have up to twice the MD of healthy tissue, which is this much of the way to fluid.
LESION_WATER = 0.3
# Masks are seldom drawn to the last voxel.
LESION_MARGIN_MM = 3.0
MIN_HEALTHY_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Channels:
    """`images` is (channels, X, Y, Z), with tissue first. Where `ignored` is set, they say nothing of the anatomy."""

    images: Array
    affine: Array
    ignored: Array

    @classmethod
    def whole(cls, images: Array, affine: Array) -> "Channels":
        return cls(images, affine, np.zeros(images.shape[1:], dtype=bool))


@dataclass(frozen=True, eq=False)
class Target:
    """A template's blurred images, to be looked up at points in mm."""

    images: Tensor
    to_voxels: Tensor

    @classmethod
    def of(cls, template: Channels, blur_mm: float, device: torch.device) -> "Target":
        sizes = voxel_sizes(template.affine)
        blurred = gaussian(as_float(template.images, device), list(blur_mm / sizes))
        step = max(int(blur_mm / sizes.max()), 1)
        to_voxels = np.linalg.inv(template.affine @ np.diag([step, step, step, 1]))
        return cls(blurred[:, ::step, ::step, ::step].contiguous(), as_float(to_voxels, device))

    def at(self, points: Tensor) -> Tensor:
        """(channels, *P) at (*P, 3) points."""
        return linear(self.images, transform(self.to_voxels, points))


def points_of(mask: Array, affine: Array) -> Array:
    """(count, 3), in mm."""
    return apply_affine(affine, np.argwhere(mask))


def diffusion_channels(tensors: Array, mask: Array, affine: Array, ignored: Array | None = None) -> Channels:
    """From (X, Y, Z, 6) tensors along array axes. `ignored` holds known lesions, and where the signal is lost."""
    ignored = np.zeros_like(mask) if ignored is None else ignored
    sizes = voxel_sizes(affine)
    if (mask & ~ignored).sum() < MIN_HEALTHY_SHARE * mask.sum():
        raise DataError("its lesion mask leaves too little of the brain to register; is it a brain mask?")
    box = bounding_box(mask | ignored, round(20 / sizes.min()))
    tensors, mask, ignored = tensors[box], mask[box], ignored[box]
    affine = affine @ np.c_[np.eye(4, 3), [*(part.start for part in box), 1]]
    healthy = mask & ~ignored

    images = np.zeros((BRAIN + 1, *mask.shape), dtype=np.float32)
    images[BRAIN] = mask
    images[WATER] = 1
    images[WATER, mask] = _water_share(tensors[mask] @ tensor.IDENTITY / 3, healthy[mask])
    images[TISSUE] = ((1 - images[WATER]) / (1 - LESION_WATER)).clip(0, 1)
    turn = tensor.traceless_rotation(array_to_scanner(affine))
    images[SHAPE, mask] = turn @ tensor.fa_components(tensors[mask]).T
    # The FA of fluid, and of the mask's rim, is noise.
    images[SHAPE] *= images[TISSUE]
    images[SHAPE] /= _densest_fa(images[SHAPE], healthy, sizes)
    images[FA] = np.linalg.norm(images[SHAPE], axis=0)

    if ignored.any():
        ignored = ndimage.distance_transform_edt(~ignored, sizes) <= LESION_MARGIN_MM
    return Channels(images, affine, ignored)


def _water_share(md: Array, healthy: Array) -> Array:
    """Disease raises MD over most of some brains, so healthy tissue is read from the low end."""
    in_tissue = 1.15 * np.percentile(md[healthy], 15)
    in_fluid = np.clip(min(FREE_WATER_MD, np.percentile(md[healthy], 99)), 1.6 * in_tissue, 3.4 * in_tissue)
    return ((md - in_tissue) / (in_fluid - in_tissue)).clip(0, 1)


def _densest_fa(shape: Array, healthy: Array, sizes: Array) -> float:
    """Disease spares some part of the densest tracts. The blur keeps noise from passing for them."""
    smooth = gaussian(as_float(shape, CPU), list(1.5 / sizes)).numpy()
    return max(1.15 * float(np.percentile(np.linalg.norm(smooth[:, healthy], axis=0), 99)), 0.05)


def t1_channels(t1: Array, mask: Array, affine: Array) -> Channels:
    """For tying another template to this one: the brain, and its T1 contrast."""
    low, high = np.percentile(t1[mask], [5, 95])
    contrast = ((t1 - low) / max(high - low, 1e-12)).clip(0, 1)
    return Channels.whole(np.stack([mask, contrast * mask]).astype(np.float32), affine)
