"""Disease planted in a real head's maps, where the right answer is known."""

import numpy as np
from scipy import ndimage

from dtidl_bids.core import tensor

FLUID_MD = 3e-3


def ventricles_of(md, mask, sizes):
    depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(mask), sizes)
    pools, _ = ndimage.label(ndimage.binary_opening((md > 1.9e-3) & (depth > 0.45 * depth.max())))
    counts = np.bincount(pools.ravel())
    counts[0] = 0
    return ndimage.binary_dilation((counts > 0.3 * counts.max())[pools], iterations=2, mask=md > 1.9e-3)


def swelling(md, mask, sizes, millilitres):
    """(3, X, Y, Z): the voxel of the healthy head that each voxel shows, once its ventricles hold that much.

    Fluid flows out of the ventricles, and is taken up by the tissue, so that the skull stays.
    """
    ventricles = ventricles_of(md, mask, sizes).astype(np.float32)
    assert ventricles.sum() * sizes.prod() > 5000, "its ventricles are too small to be found"
    slowing = (ndimage.distance_transform_edt(ndimage.binary_fill_holes(mask), sizes) / 25).clip(0, 1)
    slowing = ndimage.gaussian_filter(slowing, 2 / sizes)
    grid = np.indices(mask.shape, dtype=np.float32)
    source, grown = grid, ventricles
    while grown.sum() * sizes.prod() / 1000 < millilitres:
        pressure = sum(mm**2 * ndimage.gaussian_filter(grown, mm / sizes) for mm in (2, 4, 8, 16))
        inward = np.array(np.gradient(pressure, *sizes)) * slowing
        inward *= 1.2 / np.linalg.norm(inward, axis=0).max() / sizes[:, None, None, None]
        source = np.array([ndimage.map_coordinates(axis, grid + inward, order=1, mode="nearest") for axis in source])
        grown = ndimage.map_coordinates(ventricles, source, order=1)
    return source


def moved(volumes, source):
    """(X, Y, Z, channels), by the nearest voxel, which adds no blur."""
    nearest = np.rint(source).astype(int).clip(0, np.array(volumes.shape[:3])[:, None, None, None] - 1)
    return volumes[tuple(nearest)]


def with_lesion(tensors, lesion, md=1.8, anisotropy=0.3):
    """Oedema by default. An `md` of None is fluid."""
    own = (tensors @ tensor.IDENTITY / 3)[..., None]
    ill = (FLUID_MD if md is None else md * own) * tensor.IDENTITY + anisotropy * (tensors - own * tensor.IDENTITY)
    return np.where(lesion[..., None] & (own > 0) & (own < 1.5e-3), ill, tensors).astype(np.float32)
