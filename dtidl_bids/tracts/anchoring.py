"""Laying a tract's nodes where the tract should be.

The nodes take the template's streamlines for their cross-section, and not the scan's: those avoid a lesion, so a mean
over them is a mean over what survived. The scan's streamlines say only how far to the side its tract lies, and only
where they fill that cross-section. Across a gap, the offset is drawn from one side to the other.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from dtidl_bids.base.types import Array
from dtidl_bids.core.volume import Volume
from dtidl_bids.registration.warp import Warp
from dtidl_bids.tracts.courses import Corridor
from dtidl_bids.tracts.profiles import NODES, Nodes, in_mask
from dtidl_bids.tracts.streamlines import Streamlines

# Deviations of Gaussians, in mm: of a node along the core and across it, and of the search for a tract's middle.
ALONG_MM = 1.5
ACROSS_MM = 3.0
SEARCH_MM = 5.0
# The offset is smoothed along the core by this much. Where nothing holds it, it fades over 60 mm.
OFFSET_MM = 6.0
FADING = 0.01
# An offset of this size may be the tracking's own error, and is taken by half.
TRACKING_ERROR_MM = 2.0
# A place that this share of the streamlines passes counts half.
SPARSE = 0.003
# The share of a node's cross-section that streamlines fill in sound tissue, for `tracked` 0 and 1.
FILLED = (0.4, 0.75)
# At a gap, at least this much of the cross-section is abnormal, and streamlines fill at most this much.
GAP_ABNORMAL = 0.6
GAP_FILLED = 0.3
# At its ends, a healthy tract may run into a wide sulcus.
END_NODES = 10


@dataclass(frozen=True, eq=False)
class Course:
    """Where the tract should be in a scan: the template's streamlines there, and the nodes along them."""

    streamlines: Streamlines
    nodes: Nodes
    # Whether abnormal tissue lies across its core somewhere, and whether streamlines also fail to cross that.
    is_diseased: bool
    has_gap: bool


@dataclass(frozen=True, eq=False)
class _Section:
    """A tract's points within reach of its core, in MNI mm: their nodes, their offsets across the core, and weights."""

    points: Array
    nodes: Array
    offsets: Array
    weights: Array


def anchor(corridor: Corridor, expected: Streamlines, own: Streamlines, warp: Warp, abnormal: Volume) -> Course:
    """`expected` is in MNI mm, and `own` in scanner mm. `own` may be pieces of the tract, or empty."""
    own = Streamlines(warp.forward(own.points), own.counts)
    core = corridor.line(NODES)
    spacing = float(np.linalg.norm(core[1] - core[0]))
    section = _cross_section(core, expected)
    middle = _middle(section, spacing)
    weights = section.weights * _gaussian(section.offsets - middle[section.nodes], ACROSS_MM)
    apart = (np.arange(NODES)[:, None] - np.arange(NODES)) * spacing / ALONG_MM
    spread = np.exp(-0.5 * apart**2)

    def share_of(chosen: Array) -> Array:
        part, whole = (spread @ np.bincount(section.nodes, weights * each, NODES) for each in (chosen, 1))
        return part / np.maximum(whole, 1e-30)

    is_abnormal = in_mask(abnormal.data, abnormal.affine, warp.backward(section.points))
    is_passed = _density(own.points, section.points) > SPARSE * max(len(own), 1)
    tracked = np.interp(share_of(is_passed & ~is_abnormal), FILLED, (0, 1))
    diseased = share_of(is_abnormal) >= GAP_ABNORMAL
    diseased[:END_NODES] = diseased[-END_NODES:] = False
    gap = diseased & (share_of(is_passed) <= GAP_FILLED)
    offset = _bridged(_offsets(_cross_section(core, own), middle, spacing), tracked, spacing)

    nodes = Nodes(warp.backward(section.points + offset[section.nodes]), section.nodes, weights, spread, tracked)
    distance, nearest = KDTree(core).query(expected.points)
    # Far out in a fan, the core's offset says nothing.
    moved = expected.points + offset[nearest] * np.exp(-0.5 * (distance / (2 * SEARCH_MM)) ** 2)[:, None]
    return Course(Streamlines(warp.backward(moved), expected.counts), nodes, bool(diseased.any()), bool(gap.any()))


def _cross_section(core: Array, tract: Streamlines) -> _Section:
    tangents = np.gradient(core, axis=0)
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    distance, nodes = KDTree(core).query(tract.points, distance_upper_bound=3 * SEARCH_MM)
    points, nodes = tract.points[np.isfinite(distance)], nodes[np.isfinite(distance)]

    offsets = points - core[nodes]
    ahead = (offsets * tangents[nodes]).sum(axis=1)
    offsets -= ahead[:, None] * tangents[nodes]
    beyond_the_ends = np.isin(nodes, (0, NODES - 1)) & (np.abs(ahead) > np.linalg.norm(core[1] - core[0]) / 2)
    # Streamlines bunch up by chance, so a place counts by whether they pass it, and hardly by how many do.
    weights = ~beyond_the_ends / (_density(points, points) + SPARSE * len(tract))
    return _Section(points, nodes, offsets, weights)


def _middle(section: _Section, spacing: float) -> Array:
    """(NODES, 3): from the core, which is drawn only so well, to the middle of the tract near it."""
    weights = section.weights * _gaussian(section.offsets, SEARCH_MM)
    sums = np.stack([np.bincount(section.nodes, weights * part, NODES) for part in (*section.offsets.T, 1)], axis=1)
    sums = ndimage.gaussian_filter1d(sums.astype(float), SEARCH_MM / 2 / spacing, axis=0)
    return sums[:, :3] / np.maximum(sums[:, 3:], 1e-9)


def _offsets(own: _Section, middle: Array, spacing: float) -> Array:
    """(NODES, 3): from the expected middle to the scan's own. The search moves along, or it would stop short."""
    offsets = np.zeros_like(middle)
    for _ in range(3):
        offsets += _middle(replace(own, offsets=own.offsets - offsets[own.nodes]), spacing) - middle
    return offsets


def _bridged(offsets: Array, tracked: Array, spacing: float) -> Array:
    """The smoothest (NODES, 3) curve that keeps to the offsets as far as they were tracked (Whittaker 1923)."""
    # The nodes beside a gap have lost streamlines on one side, so their offset leads around it.
    trust = ndimage.minimum_filter1d(tracked, 2 * round(SEARCH_MM / spacing) + 1) ** 2
    slopes = np.diff(np.eye(NODES), axis=0) * OFFSET_MM / spacing
    smooth = np.linalg.solve(np.diag(trust + FADING) + slopes.T @ slopes, trust[:, None] * offsets)
    certainty = (np.linalg.norm(smooth, axis=1, keepdims=True) / TRACKING_ERROR_MM) ** 4
    return smooth * certainty / (certainty + 1)


def _gaussian(offsets: Array, sigma: float) -> Array:
    return np.exp(-0.5 * np.square(offsets / sigma).sum(axis=1))


def _density(points: Array, at: Array) -> Array:
    """About how many streamlines, whose `points` are 2 mm apart, pass within a millimetre of each place."""
    if not len(points) or not len(at):
        return np.zeros(len(at))
    low = np.minimum(points.min(axis=0), at.min(axis=0))
    cells, wanted = (np.rint(part - low).astype(int) for part in (points, at))
    shape = np.maximum(cells.max(axis=0), wanted.max(axis=0)) + 1
    counts = np.bincount(np.ravel_multi_index(tuple(cells.T), shape), minlength=shape.prod()).astype(np.float32)
    return 2 * np.pi * ndimage.gaussian_filter(counts.reshape(shape), 1.0, truncate=2, mode="constant")[tuple(wanted.T)]
