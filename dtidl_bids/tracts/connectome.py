"""Which regions of a label image the streamlines join."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array
from dtidl_bids.core.frames import voxel_sizes
from dtidl_bids.tracts.streamlines import Streamlines

# Tracking stops short of the cortex, so an end takes the nearest label within this distance.
REACH_MM = 4.0
MAX_REGIONS = 5000


@dataclass(frozen=True, eq=False)
class Connectome:
    """Symmetric, with a zero diagonal. FA is NaN where no streamline joins two regions."""

    labels: Array
    counts: Array
    mean_fa: Array


def regions(image: Array) -> Array:
    labels = np.unique(image[image != 0])
    if not 2 <= len(labels) <= MAX_REGIONS or labels.min() < 0 or np.abs(labels - labels.round()).max() > 1e-3:
        raise DataError(f"a label image must hold 2 to {MAX_REGIONS} positive whole numbers, with 0 for none")
    return np.unique(labels.round()).astype(int)


def connect(in_template: Streamlines, streamline_fa: Array, image: Array, affine: Array) -> Connectome:
    labels = regions(image)
    distance, nearest = ndimage.distance_transform_edt(image == 0, voxel_sizes(affine), return_indices=True)
    grown = np.where(distance <= REACH_MM, image[tuple(nearest)], 0).round()
    first, last = (
        ndimage.map_coordinates(grown, apply_affine(np.linalg.inv(affine), end).T, order=0, mode="grid-constant")
        for end in in_template.ends
    )
    joins = (first > 0) & (last > 0) & (first != last)
    pairs = np.searchsorted(labels, first[joins]), np.searchsorted(labels, last[joins])
    counts, total = np.zeros((len(labels),) * 2, dtype=int), np.zeros((len(labels),) * 2)
    np.add.at(counts, pairs, 1)
    np.add.at(total, pairs, streamline_fa[joins])
    counts, total = counts + counts.T, total + total.T
    return Connectome(labels, counts, total / np.where(counts > 0, counts, np.nan))
