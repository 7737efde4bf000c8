"""A brain mask from the diffusion images alone."""

from itertools import combinations_with_replacement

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
NECK_SHARE = 0.7
CLOSING_RADIUS_MM = 6.0
TISSUE_LEVEL, ROUGH_LEVEL = 0.5, 0.6
# On the b0, fluid is two to four times as bright as tissue.
FLUID_LEVEL = 1.3
# The share of a cavity's wall that is brain. An eye has none.
MIN_BRAIN_WALL = 0.3
ROUGH_VOXEL_MM = 4.2
HEAD_LENGTH_MM = (140.0, 220.0)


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
    sizes = _as_human(_bright(smooth), sizes)
    strides = np.maximum(ROUGH_VOXEL_MM // sizes, 1).astype(int)
    rough, floor = _rough(smooth[tuple(slice(None, None, step) for step in strides)], sizes * strides)
    brain = rough[np.ix_(*(np.arange(length) // step for length, step in zip(smooth.shape, strides, strict=True)))]
    for _ in range(2):
        shading = _shading(smooth, brain, sizes)
        level = shading * _local_level(smooth / shading, brain, sizes)
        tissue = smooth - floor >= TISSUE_LEVEL * (level - floor)
        brain = _core(tissue, sizes)
    brain = _grow(brain, tissue, sizes, 4.0)
    b0_level = shading * _local_level(b0 / shading, brain, sizes)
    fluid = b0 >= TISSUE_LEVEL * b0_level
    brain = _grow(brain, fluid, sizes, 2.0)
    brain |= _cavities(b0 >= FLUID_LEVEL * b0_level, brain, sizes)
    return _fill(~_within(~_within(brain, sizes, CLOSING_RADIUS_MM), sizes, CLOSING_RADIUS_MM))


def _cavities(fluid: Array, brain: Array, sizes: Array) -> Array:
    """Wide pools that open to the surface, as an old infarct or a resection leaves them. Tracts once ran there."""
    cavities = np.zeros_like(brain)
    pools = ndimage.binary_opening(fluid & ~brain, iterations=max(round(CLOSING_RADIUS_MM / sizes.max()), 2))
    labels, _ = ndimage.label(pools)
    for number, box in enumerate(ndimage.find_objects(labels), start=1):
        around = tuple(slice(max(part.start - 4, 0), part.stop + 4) for part in box)
        pool = ndimage.binary_dilation(labels[around] == number, iterations=2, mask=(fluid & ~brain)[around])
        wall = ndimage.binary_dilation(pool) & ~pool
        if brain[around][wall].sum() >= MIN_BRAIN_WALL * wall.sum():
            cavities[around] |= pool
    return cavities


def _rough(image: Array, sizes: Array) -> tuple[Array, float]:
    """The brain and the noise floor. No local level is used yet: a face that it took in once, it would keep."""
    brain = _core(_bright(image), sizes)
    dark = image[~brain & (image > 0)]
    floor = float(np.percentile(dark, 25)) if dark.size else 0.0
    for _ in range(3):
        shading = _shading(image, brain, sizes)
        level = shading * np.median((image / shading)[brain])
        brain = _core(image - floor >= ROUGH_LEVEL * (level - floor), sizes)
    return brain, floor


def _bright(image: Array) -> Array:
    root = np.sqrt(image.clip(0, np.percentile(image[image > 0], 98)))
    return root >= threshold_otsu(root.ravel())


def _as_human(head: Array, sizes: Array) -> Array:
    """Voxel sizes at which the head has a length that the distances here were chosen for."""
    length = (np.ptp(np.percentile(np.argwhere(head), [1, 99], axis=0), axis=0) * sizes).max()
    return sizes * np.clip(length, *HEAD_LENGTH_MM) / length if length > 0 else sizes


def _shading(image: Array, brain: Array, sizes: Array) -> Array:
    """The coils' gain as a quadratic in logs. Fitted deep in the brain, it also tells how bright the scalp will be."""
    deep = ndimage.binary_erosion(brain, iterations=max(round(CORE_RADIUS_MM / sizes.mean()), 1), border_value=1)
    voxels = np.argwhere(deep & (image > 0))
    if len(voxels) < 200:
        return np.ones_like(image)
    voxels = voxels[:: len(voxels) // 5000 + 1]
    centre = voxels.mean(axis=0)
    axes = np.meshgrid(
        *((np.arange(n) - centre[k]) * sizes[k] / 80 for k, n in enumerate(image.shape)), indexing="ij", sparse=True
    )
    terms = [np.ones((1,) * image.ndim), *axes, *(a * b for a, b in combinations_with_replacement(axes, 2))]
    design = np.stack([np.broadcast_to(term, image.shape)[*voxels.T] for term in terms], axis=1)
    logs, kept = np.log(image[*voxels.T]), np.ones(len(voxels), dtype=bool)
    for _ in range(3):
        weights = np.linalg.solve(
            design[kept].T @ design[kept] + np.eye(len(terms)), design[kept].T @ (logs - logs.mean())[kept]
        )
        # Ventricles are dark, and are no shading.
        residual = logs - logs.mean() - design @ weights
        kept = np.abs(residual) <= np.percentile(np.abs(residual), 80)
    fitted = design @ weights
    field = sum(weight * term for weight, term in zip(weights, terms, strict=True))
    return np.exp(np.clip(field, fitted.min() - 0.3, fitted.max() + 0.5), dtype=np.float32)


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
    large = (counts > 0.15 * counts.max())[labels]
    # The pons hangs on by the midbrain, which in a small or wasted brain is thinner than the ball.
    attached = ndimage.binary_propagation(large, mask=depth > NECK_SHARE * radius)
    return _within(attached & (labels > 0), sizes, radius) & region


def _grow(region: Array, allowed: Array, sizes: Array, distance: float) -> Array:
    """By `distance`, and at least by a voxel along the finest axis. Across thick slices it takes fewer steps."""
    steps = np.maximum(np.round(distance / sizes), sizes < 1.5 * sizes.min())
    for step in range(int(steps.max())):
        cross = ndimage.generate_binary_structure(region.ndim, 1)[
            tuple(slice(None) if n > step else slice(1, 2) for n in steps)
        ]
        region = ndimage.binary_dilation(region, cross, mask=allowed)
    return region


def _fill(region: Array) -> Array:
    """Fill holes, and ventricles that a slab cuts open."""
    if region.ndim == 3:
        axis = int(np.argmin(region.shape))
        region = np.stack([ndimage.binary_fill_holes(plane) for plane in np.moveaxis(region, axis, 0)], axis=axis)
    return ndimage.binary_fill_holes(region)
