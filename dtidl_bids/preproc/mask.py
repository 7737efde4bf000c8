"""A brain mask from the diffusion images alone."""

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array
from dtidl_bids.core.scan import Scan

# In a slab thinner than this, slices need not be neighbours and there is no 3D shape to rely on.
MIN_SLICES_FOR_3D = 5
BIAS_SIGMA_MM = 18.0
CORE_RADIUS_MM = 7.0
CLOSING_RADIUS_MM = 6.0
TISSUE_LEVEL = 0.5


def brain_mask(scan: Scan) -> Array:
    """Brain tissue and the fluid in and right around it.

    The mean weighted image is the guide, since eyes and scalp are dim in it. It is flattened by its own local
    level, thresholded, cut down to its thick core to shed what hangs on by a bridge, and grown back.
    """
    is_b0, sizes = scan.gradients.is_b0, scan.voxel_sizes
    weighted = scan.mean_b0() if is_b0.all() else scan.mean_weighted()
    b0 = scan.mean_b0() if is_b0.any() else weighted
    thin = int(np.argmin(weighted.shape))
    if weighted.shape[thin] >= MIN_SLICES_FOR_3D:
        mask = _segment(weighted, b0, sizes)
    else:
        planes = zip(np.moveaxis(weighted, thin, 0), np.moveaxis(b0, thin, 0), strict=True)
        mask = np.stack([_segment(*plane, np.delete(sizes, thin)) for plane in planes], axis=thin)
    if not mask.any():
        raise DataError("no brain was found: the diffusion-weighted volumes hold no signal")
    return mask


def _segment(weighted: Array, b0: Array, sizes: Array) -> Array:
    smooth = ndimage.median_filter(weighted, footprint=ndimage.generate_binary_structure(weighted.ndim, 1))
    if smooth.max() <= 0:
        return np.zeros(weighted.shape, dtype=bool)
    root = np.sqrt(smooth.clip(0, np.percentile(smooth[smooth > 0], 98)))
    brain = _core(root >= threshold_otsu(root.ravel()), sizes)
    dark = smooth[~brain & (smooth > 0)]
    floor = np.percentile(dark, 25) if dark.size else 0.0
    for _ in range(3):
        level = _local_level(smooth, brain, sizes)
        tissue = smooth - floor >= TISSUE_LEVEL * (level - floor)
        brain = _core(tissue, sizes)
    brain = _grow(brain, tissue, sizes, 4.0)
    fluid = b0 >= TISSUE_LEVEL * _local_level(b0, brain, sizes)
    brain = _grow(brain, fluid, sizes, 2.0)
    return _fill(~_within(~_within(brain, sizes, CLOSING_RADIUS_MM), sizes, CLOSING_RADIUS_MM))


def _local_level(image: Array, region: Array, sizes: Array) -> Array:
    """The typical intensity of the region nearby; far from it, that of the whole region."""
    logs = np.log(np.maximum(image, 1e-6 * image.max() + 1e-30))
    sigma, prior = BIAS_SIGMA_MM / sizes, 1e-3
    total = ndimage.gaussian_filter(logs * region, sigma, truncate=2.5) + prior * np.median(logs[region])
    return np.exp(total / (ndimage.gaussian_filter(region.astype(np.float32), sigma, truncate=2.5) + prior))


def _within(region: Array, sizes: Array, radius: float) -> Array:
    return ndimage.distance_transform_edt(~region, sizes) <= radius if region.any() else region


def _core(region: Array, sizes: Array) -> Array:
    """The parts that a ball can roll through, without those much smaller than the largest."""
    filled = ndimage.binary_fill_holes(region)
    if filled.all():
        return filled
    depth = ndimage.distance_transform_edt(filled, sizes)
    radius = min(CORE_RADIUS_MM, depth.max() / 2)
    labels, _ = ndimage.label(depth > radius)
    counts = np.bincount(labels.ravel())
    counts[0] = 0
    return _within((counts > 0.15 * counts.max())[labels], sizes, radius) & region


def _grow(region: Array, allowed: Array, sizes: Array, distance: float) -> Array:
    return ndimage.binary_dilation(region, iterations=max(round(distance / sizes.min()), 1), mask=allowed)


def _fill(region: Array) -> Array:
    """Fill holes, and ventricles that a slab cuts open."""
    if region.ndim == 3:
        axis = int(np.argmin(region.shape))
        region = np.stack([ndimage.binary_fill_holes(plane) for plane in np.moveaxis(region, axis, 0)], axis=axis)
    return ndimage.binary_fill_holes(region)
