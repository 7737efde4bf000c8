"""A simulated brain: the tissue of nilearn's ICBM152 template, with tracts drawn as curves in MNI mm."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from nilearn import datasets
from scipy import ndimage
from scipy.interpolate import make_interp_spline
from scipy.spatial import KDTree

from dtidl_bids.base.types import Array
from dtidl_bids.core.tensor import IDENTITY, dyads

FIELD_OF_VIEW_MM = np.array([168, 204, 162])
CENTRE_MM = np.array([0, -17, 8])
TRACT_RADIUS_MM = 4.5
# Of the left hemisphere; the right is its mirror image.
PAIRED = {
    "corticospinal": [(-5, -32, -48), (-8, -24, -32), (-13, -19, -16), (-21, -16, 2), (-25, -20, 22), (-20, -26, 62)],
    "anterior thalamic": [(-8, -20, 6), (-12, -4, 6), (-18, 12, 7), (-23, 28, 11), (-25, 48, 14)],
    "cingulate cingulum": [(-9, -50, 22), (-8, -38, 35), (-7, -15, 38), (-7, 8, 35), (-8, 27, 23), (-8, 37, 10)],
    "hippocampal cingulum": [(-14, -46, 2), (-21, -37, -9), (-24, -26, -19), (-26, -10, -31)],
    "fronto-occipital": [(-22, -88, 0), (-32, -63, 2), (-36, -40, -2), (-34, -15, -7), (-27, 10, -4), (-27, 48, -2)],
    "inferior longitudinal": [(-30, -85, -9), (-40, -60, -9), (-44, -35, -13), (-44, -12, -21), (-42, 12, -33)],
    "superior longitudinal": [(-40, -58, 42), (-34, -37, 38), (-33, -14, 37), (-34, 6, 35), (-36, 20, 32)],
    "arcuate": [(-44, 12, 20), (-38, -10, 26), (-38, -34, 27), (-40, -46, 16), (-45, -46, 3), (-55, -38, -8)],
    "uncinate": [(-33, 14, -33), (-34, 2, -24), (-30, 3, -14), (-23, 16, -13), (-18, 32, -13), (-14, 48, -15)],
}
# From the left end to the midline.
CALLOSAL = {
    "forceps minor": [(-13, 56, 6), (-15, 40, 6), (-9, 29, 6), (0, 25, 6)],
    "front": [(-14, 22, 50), (-16, 16, 34), (-9, 12, 25), (0, 11, 22)],
    "motor": [(-12, -12, 62), (-16, -11, 42), (-9, -10, 30), (0, -10, 26)],
    "parietal": [(-16, -48, 58), (-18, -37, 40), (-9, -30, 27), (0, -28, 23)],
    "forceps major": [(-16, -92, 12), (-25, -68, 14), (-17, -47, 16), (0, -38, 13)],
}


@dataclass(frozen=True, eq=False)
class Phantom:
    """Stored LAS, with tensors along array axes."""

    affine: Array
    s0: Array
    tensors: Array
    brain: Array


def make_phantom(voxel_mm: float) -> Phantom:
    shape = tuple(np.ceil(FIELD_OF_VIEW_MM / voxel_mm).astype(int))
    affine = np.diag([-voxel_mm, voxel_mm, voxel_mm, 1.0])
    affine[:3, 3] = CENTRE_MM - affine[:3, :3] @ (np.array(shape) - 1) / 2
    grey, white, head = (
        _template(load, affine, shape)
        for load in (
            datasets.load_mni152_gm_template,
            datasets.load_mni152_wm_template,
            datasets.load_mni152_brain_mask,
        )
    )
    brain = head > 0.5
    tracts = np.zeros((*shape, 6))
    tracts[brain] = _tracts(np.argwhere(brain) @ affine[:3, :3].T + affine[:3, 3])
    strength = tracts @ IDENTITY
    white = np.maximum(white, strength.clip(0, 1) * (grey + white))
    grey = np.minimum(grey, 1 - white)
    fluid = (head - grey - white).clip(0)

    # Away from the tracts, fibres run toward the cortex.
    outward = np.stack(np.gradient(ndimage.gaussian_filter(white, 5 / voxel_mm)), axis=-1)
    outward /= np.linalg.norm(outward, axis=-1, keepdims=True) + 1e-6
    fibres = 0.75 * tracts + 0.38 * (1 - strength.clip(0, 1))[..., None] * dyads(outward)
    fibres /= np.maximum(strength, 1)[..., None]
    traceless = fibres - (fibres @ IDENTITY)[..., None] * IDENTITY / 3
    s0 = 600 * white + 850 * grey + 1900 * fluid
    md = (0.7e-3 * white + 0.85e-3 * grey + 3e-3 * fluid) / np.maximum(white + grey + fluid, 1e-6)
    return Phantom(affine, s0, md[..., None] * IDENTITY + 1.65e-3 * white[..., None] * traceless, brain)


def _template(load: Callable[..., Any], affine: Array, shape: tuple[int, ...]) -> Array:
    image = load(resolution=1)
    smooth = ndimage.gaussian_filter(image.get_fdata(dtype=np.float32), 0.6)
    return ndimage.affine_transform(smooth, np.linalg.inv(image.affine) @ affine, output_shape=shape, order=1)


def _tracts(points: Array) -> Array:
    """The sum of the dyads of the tracts that pass through each point, along LAS axes."""
    mirror = np.array([-1, 1, 1])
    curves = [np.array(knots) * side for knots in PAIRED.values() for side in (1, mirror)]
    curves += [np.r_[knots, (np.array(knots) * mirror)[-2::-1]] for knots in CALLOSAL.values()]
    total, along = np.zeros((len(points), 6)), np.linspace(0, 1, 200)
    for knots in curves:
        lengths = np.r_[0, np.linalg.norm(np.diff(knots, axis=0), axis=1).cumsum()]
        curve = make_interp_spline(lengths / lengths[-1], knots.astype(float))
        tangents = curve(along, nu=1) * mirror
        distance, nearest = KDTree(curve(along)).query(points, distance_upper_bound=2 * TRACT_RADIUS_MM)
        near = np.isfinite(distance)
        along_tract = dyads(tangents / np.linalg.norm(tangents, axis=1, keepdims=True))[nearest[near]]
        total[near] += np.exp(-((distance[near, None] / (1.2 * TRACT_RADIUS_MM)) ** 4)) * along_tract
    return total
