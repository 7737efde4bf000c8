"""The off-resonance field from a gradient-echo field map."""

import numpy as np
import torch
from scipy import ndimage
from skimage.filters import threshold_otsu
from skimage.restoration import unwrap_phase

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array
from dtidl_bids.compute.filters import masked_gaussian
from dtidl_bids.core.frames import voxel_sizes
from dtidl_bids.preproc.field import Field

SMOOTHING_MM = 1.5
EXTENSION_MM = 6.0


def to_radians(phase: Array, units: str | None) -> Array:
    """Scanners store one turn as 0 to 4095, -4096 to 4095 and the like; the image's range tells which."""
    if units == "rad" or (units is None and np.ptp(phase) <= 2 * np.pi + 0.01):
        return phase
    if np.ptp(phase) == 0:
        raise DataError("the phase image is constant")
    return (phase - phase.min()) / np.ptp(phase) * 2 * np.pi - np.pi


def from_phase(difference: Array, echo_gap: float, magnitude: Array, affine: Array) -> Field:
    """`difference` is the later echo's phase less the earlier's, in radians; `echo_gap` is in seconds."""
    head = _reliable(magnitude)
    wrapped = np.angle(np.exp(1j * difference.astype(np.float64)))
    unwrapped = np.ma.filled(unwrap_phase(np.ma.masked_array(wrapped, ~head), rng=0), 0.0)
    # Unwrapping leaves whole turns open; the scanner tunes itself to the middle of the head's spectrum.
    unwrapped -= 2 * np.pi * np.round(np.median(unwrapped[head]) / (2 * np.pi))
    return from_hz(unwrapped / (2 * np.pi * echo_gap), magnitude, affine)


def from_hz(hz: Array, magnitude: Array, affine: Array) -> Field:
    """Smooth the field where there is signal to measure it, and extend it from there."""
    head, sizes = _reliable(magnitude), voxel_sizes(affine)
    nearest = ndimage.distance_transform_edt(~head, sizes, return_distances=False, return_indices=True)
    measured = masked_gaussian(torch.as_tensor(hz).float(), torch.as_tensor(head).float(), list(SMOOTHING_MM / sizes))
    extended = measured.numpy()[tuple(nearest)]
    return Field(np.where(head, extended, ndimage.gaussian_filter(extended, EXTENSION_MM / sizes)), magnitude, affine)


def _reliable(magnitude: Array) -> Array:
    """The largest connected part with signal well above the noise."""
    root = np.sqrt(magnitude.clip(0, np.percentile(magnitude, 99)))
    labels, count = ndimage.label(ndimage.binary_opening(root > threshold_otsu(root.ravel())))
    if not count:
        raise DataError("the field map's magnitude image shows no head")
    return labels == np.bincount(labels[labels > 0]).argmax()
