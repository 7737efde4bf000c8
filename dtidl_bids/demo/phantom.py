"""A simulated brain: the tissue of nilearn's ICBM152 template, with tracts along the shipped rules' cores."""

import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from nilearn import datasets
from scipy import ndimage
from scipy.spatial import KDTree

from dtidl_bids.base.types import Array
from dtidl_bids.core.tensor import IDENTITY, dyads
from dtidl_bids.tracts.courses import MIRROR
from dtidl_bids.tracts.rules import SHIPPED, parse_rules

FIELD_OF_VIEW_MM = np.array([168, 204, 162])
CENTRE_MM = np.array([0, -17, 8])
TRACT_RADIUS_MM = 4.5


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
    total = np.zeros((len(points), 6))
    for rule in parse_rules(tomllib.loads(SHIPPED.read_text())):
        assert rule.corridor
        curve = rule.corridor.line(200)
        tangents = np.gradient(curve, axis=0) * MIRROR
        distance, nearest = KDTree(curve).query(points, distance_upper_bound=2 * TRACT_RADIUS_MM)
        near = np.isfinite(distance)
        along_tract = dyads(tangents / np.linalg.norm(tangents, axis=1, keepdims=True))[nearest[near]]
        total[near] += np.exp(-((distance[near, None] / (1.2 * TRACT_RADIUS_MM)) ** 4)) * along_tract
    return total
