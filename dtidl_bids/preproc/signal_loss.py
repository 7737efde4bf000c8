"""Where a brain gives no signal: around an implant, a clip or a shunt's valve, or in air left by surgery."""

import numpy as np
from scipy import ndimage

from dtidl_bids.base.types import Array

# Of the brain's median b0. The pallidum is as dark in old age, but its weighted images are darker still.
DARK = 0.35
# The b0 over the weighted images. Noise gives 1, and tissue 1.6 or more from b = 700.
UNATTENUATED = 1.25
# Vessels, calcifications and microbleeds are thinner than twice this.
RADIUS_MM = 4.0


def signal_voids(b0: Array, weighted: Array, mask: Array, voxel_sizes: Array) -> Array:
    """The thick parts of the mask that hold only noise. `weighted` is the mean of the weighted volumes."""
    b0, weighted = (ndimage.gaussian_filter(image, 1.5 / voxel_sizes) for image in (b0, weighted))
    empty = mask & (b0 < DARK * np.median(b0[mask])) & (b0 <= UNATTENUATED * weighted)
    if not ndimage.binary_erosion(empty).any():
        return np.zeros_like(mask)
    cores = ndimage.distance_transform_edt(empty, voxel_sizes) > RADIUS_MM
    if not cores.any():
        return cores
    # The signal fades toward a void, so its rim goes with it.
    return mask & (ndimage.distance_transform_edt(~cores, voxel_sizes) <= 2 * RADIUS_MM)
