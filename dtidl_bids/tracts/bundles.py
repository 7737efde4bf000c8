"""Named tracts: tracked each in its corridor, or picked from whole-brain streamlines (after Yeatman et al. 2012)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from nibabel.affines import apply_affine

from dtidl_bids.base.types import Array
from dtidl_bids.compute.sampling import inside
from dtidl_bids.core.volume import Volume
from dtidl_bids.registration.nonlinear import Registration
from dtidl_bids.tracts import guided, profiles
from dtidl_bids.tracts.anchoring import anchor
from dtidl_bids.tracts.profiles import NODES, Nodes
from dtidl_bids.tracts.rules import Box, Rule, select
from dtidl_bids.tracts.streamlines import Streamlines, Tractogram

FOUND = "found"
INTERRUPTED = "interrupted"
MISSING = "missing"
UNSEEN = "outside the field of view"
MIN_STREAMLINES = 10
# Of the 1,500 that are sought. Healthy tracts get over 400, and a few slip through where no tract is.
MIN_GUIDED = 150
# Of its streamlines: a voxel that no more pass is not part of a tract.
STRAYS = 0.003
CLEANING_ROUNDS = 5
MAX_DISTANCE = 4.0
MAX_LENGTH_Z = 3.0
MIN_TO_CLEAN = 20
# A waypoint is in view if this share of the brain within it is.
MIN_SHARE_IN_VIEW = 0.3


@dataclass(frozen=True, eq=False)
class Tract:
    """Streamlines are in scanner mm, all running the same way.

    `streamlines` were tracked in this scan, and `course` is where the tract should be, whether or not any were.
    """

    name: str
    status: str
    streamlines: Streamlines
    course: Streamlines
    nodes: Nodes | None = None

    @classmethod
    def absent(cls, name: str, status: str) -> "Tract":
        return cls(name, status, Streamlines.of([]), Streamlines.of([]))


def follow(
    rule: Rule, expected: Streamlines, terrain: guided.Terrain, registration: Registration, abnormal: Volume, seed: int
) -> Tract:
    """`expected` are its streamlines in the template. Its corridor keeps strays out, so no cleaning shaves its fans."""
    assert rule.corridor
    own = guided.track(rule, terrain, registration.smooth_warp, seed).in_scanner
    is_whole = len(own) >= MIN_GUIDED
    if not is_whole:
        own = guided.track_pieces(rule, terrain, registration.smooth_warp, seed)
    course = anchor(rule.corridor, expected, own, registration.warp, abnormal)
    if is_whole:
        return Tract(rule.name, INTERRUPTED if course.has_gap else FOUND, own, course.streamlines, course.nodes)
    # Its pieces hold the nodes on either side of a gap. They may belong to other tracts too, and are not kept.
    status = INTERRUPTED if course.is_diseased else MISSING
    return Tract(rule.name, status, Streamlines.of([]), course.streamlines, course.nodes)


def recognise(rule: Rule, whole_brain: Tractogram) -> Tract:
    chosen = whole_brain.in_scanner.take(*select(rule, whole_brain.in_template))
    if len(chosen) < MIN_STREAMLINES:
        return Tract.absent(rule.name, MISSING)
    cleaned = clean(chosen)
    return Tract(rule.name, FOUND, cleaned, cleaned, profiles.end_to_end(cleaned))


def clean(streamlines: Streamlines) -> Streamlines:
    """Drop those that stray from the core in their middle three fifths, or are of an outlying length."""
    kept, middle = np.arange(len(streamlines)), profiles.evenly(streamlines)[:, NODES // 5 : -NODES // 5]
    for _ in range(CLEANING_ROUNDS):
        lengths = streamlines.lengths[kept]
        usual = np.abs(lengths - lengths.mean()) <= MAX_LENGTH_Z * lengths.std()
        usual &= profiles.core_distance(middle[kept]).max(axis=1) < MAX_DISTANCE
        if usual.all() or usual.sum() < MIN_TO_CLEAN:
            break
        kept = kept[usual]
    return streamlines.take(kept)


def in_view(rule: Rule, seen: Array, unseen: Array) -> bool:
    """`seen` and `unseen` are the template's brain points inside and outside the scan's field of view."""

    def is_seen(box: Box) -> bool:
        within, outside = (int(box.holds(points).sum()) for points in (seen, unseen))
        return within >= MIN_SHARE_IN_VIEW * (within + outside)

    return all(map(is_seen, rule.through))


def in_grid(points: Array, shape: tuple[int, ...], affine: Array) -> Array:
    """Which scanner points lie in a scan's field of view."""
    voxels = apply_affine(np.linalg.inv(affine), points)
    return inside(torch.from_numpy(voxels), shape).numpy()


def visited(streamlines: Streamlines, shape: tuple[int, ...], affine: Array) -> Array:
    """The mask of the voxels that they pass, less those that only a few strays do."""
    voxels = np.rint(apply_affine(np.linalg.inv(affine), (fine := streamlines.finer(2)).points)).astype(int)
    flat = np.ravel_multi_index(tuple(voxels.T), shape, mode="clip")
    entered = np.diff(flat, prepend=-1) != 0
    entered[fine.starts] = True
    entered &= ((voxels >= 0) & (voxels < shape)).all(axis=1)
    return np.bincount(flat[entered], minlength=np.prod(shape)).reshape(shape) > STRAYS * len(streamlines)


class LesionLoad(NamedTuple):
    """The share of where a tract should be that lies in the lesion, and the share of its courses that pass it."""

    share: float
    disconnection: float


def lesion_load(course: Streamlines, lesion: Array, affine: Array) -> LesionLoad:
    if not len(course):
        return LesionLoad(np.nan, np.nan)
    volume = visited(course, lesion.shape, affine)
    fine = course.finer(2)
    cut = fine.mean(profiles.in_mask(lesion, affine, fine.points).astype(float)) > 0
    return LesionLoad(float(lesion[volume].mean()), float(cut.mean()))
