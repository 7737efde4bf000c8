"""From whole-brain streamlines to named, cleaned tracts and their profiles (after Yeatman et al. 2012)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import CPU, as_float
from dtidl_bids.compute.sampling import linear
from dtidl_bids.registration.nonlinear import Warp
from dtidl_bids.tracts.rules import Box, Rule, select
from dtidl_bids.tracts.streamlines import Streamlines

NODES = 100
MIN_STREAMLINES = 10
CLEANING_ROUNDS = 5
MAX_DISTANCE = 4.0
MAX_LENGTH_Z = 3.0
MIN_TO_CLEAN = 20
# Fewer streamlines have no covariance to speak of, and are weighted alike.
MIN_TO_WEIGHT = 15
# A waypoint is in view if this share of the brain within it is.
MIN_SHARE_IN_VIEW = 0.3


@dataclass(frozen=True, eq=False)
class Tract:
    """Streamlines are in scanner mm, all running the same way. A tract that was not found has none."""

    name: str
    status: str
    streamlines: Streamlines

    @cached_property
    def nodes(self) -> Array:
        return to_nodes(self.streamlines)


def to_nodes(streamlines: Streamlines) -> Array:
    """(streamlines, NODES, 3), evenly spaced along each."""
    from dipy.tracking.streamline import set_number_of_points

    return np.array(set_number_of_points(streamlines.lines(), nb_points=NODES))


def core_distance(nodes: Array) -> Array:
    """The Mahalanobis distance of each point from the bundle's core at its node."""
    offsets = nodes - nodes.mean(axis=0)
    covariance = np.einsum("sni,snj->nij", offsets, offsets, optimize=True) / len(nodes) + 0.01 * np.eye(3)
    whitened = offsets.swapaxes(0, 1) @ np.linalg.cholesky(np.linalg.inv(covariance))
    return np.linalg.norm(whitened, axis=2).T


def clean(streamlines: Streamlines) -> Streamlines:
    """Drop those that stray from the core in their middle three fifths, or are of an outlying length."""
    kept, middle = np.arange(len(streamlines)), to_nodes(streamlines)[:, NODES // 5 : -NODES // 5]
    for _ in range(CLEANING_ROUNDS):
        lengths = streamlines.lengths[kept]
        usual = np.abs(lengths - lengths.mean()) <= MAX_LENGTH_Z * lengths.std()
        usual &= core_distance(middle[kept]).max(axis=1) < MAX_DISTANCE
        if usual.all() or usual.sum() < MIN_TO_CLEAN:
            break
        kept = kept[usual]
    return streamlines.take(kept)


def recognise(
    rules: tuple[Rule, ...], streamlines: Streamlines, in_template: Streamlines, unseen: Array, seen: Array
) -> list[Tract]:
    """`seen` and `unseen` are the template's brain points inside and outside the scan's field of view."""
    tracts = []
    for rule in rules:
        if not all(_in_view(box, seen, unseen) for box in rule.through):
            tracts.append(Tract(rule.name, "outside the field of view", Streamlines.of([])))
            continue
        chosen = streamlines.take(*select(rule, in_template)) if len(streamlines) else streamlines
        found = len(chosen) >= MIN_STREAMLINES
        tracts.append(Tract(rule.name, "found" if found else "missing", clean(chosen) if found else Streamlines.of([])))
    return tracts


def _in_view(box: Box, seen: Array, unseen: Array) -> bool:
    inside, outside = (int(box.holds(points).sum()) for points in (seen, unseen))
    return inside >= MIN_SHARE_IN_VIEW * (inside + outside)


def split_by_view(brain_points: Array, warp: Warp, shape: tuple[int, ...], affine: Array) -> tuple[Array, Array]:
    """The template's points outside a scan's field of view, and those inside."""
    voxels = apply_affine(np.linalg.inv(affine), warp.backward(brain_points))
    inside = ((voxels >= -0.5) & (voxels <= np.array(shape) - 0.5)).all(axis=1)
    return brain_points[~inside], brain_points[inside]


def sample(volume: Array, mask: Array, affine: Array, points: Array) -> Array:
    """Trilinear values that the zeros outside the mask do not pull down; NaN beyond it."""
    voxels = apply_affine(np.linalg.inv(affine), points)
    values, weights = linear(as_float(np.stack([volume * mask, mask]), CPU), as_float(voxels, CPU)).numpy()
    return values / np.where(weights > 0.01, weights, np.nan)


def in_mask(mask: Array, affine: Array, points: Array) -> Array:
    voxels = np.moveaxis(apply_affine(np.linalg.inv(affine), points), -1, 0)
    return ndimage.map_coordinates(mask, voxels, order=0, mode="grid-constant")


def profiles(tract: Tract, maps: dict[str, Array], mask: Array, affine: Array) -> dict[str, Array]:
    """Each map at each node: the mean over streamlines, weighted by 1 / distance from the core as in pyAFQ."""
    nodes = tract.nodes
    weights = 1 / np.maximum(core_distance(nodes), 0.1) if len(nodes) >= MIN_TO_WEIGHT else np.ones(nodes.shape[:2])
    found = {}
    for name, volume in maps.items():
        values = np.ma.masked_invalid(sample(volume, mask, affine, nodes))
        found[name] = np.ma.filled(np.ma.average(values, axis=0, weights=weights), np.nan)
    return found


def volume_ml(tract: Tract, affine: Array) -> float:
    """Of the voxels that its streamlines visit."""
    return len(_visited(tract, affine)) * abs(float(np.linalg.det(affine[:3, :3]))) / 1000


def share_within(tract: Tract, region: Array, affine: Array) -> float:
    """Of that volume."""
    return float(in_mask(region, np.eye(4), _visited(tract, affine)).mean())


def _visited(tract: Tract, affine: Array) -> Array:
    voxels = np.rint(apply_affine(np.linalg.inv(affine), tract.nodes.reshape(-1, 3))).astype(np.int64)
    return voxels[np.unique((voxels + 16) @ [1 << 40, 1 << 20, 1], return_index=True)[1]]
