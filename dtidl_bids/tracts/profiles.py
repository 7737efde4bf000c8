"""A map's values along a tract: at nodes that are places in the template, or that are spread from end to end."""

import hashlib
from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import CPU, as_float
from dtidl_bids.compute.sampling import linear
from dtidl_bids.tracts.courses import Corridor
from dtidl_bids.tracts.streamlines import Streamlines

NODES = 100
ANATOMICAL, END_TO_END = "anatomical", "end to end"
# Fewer streamlines have no covariance to speak of, and are weighted alike.
MIN_TO_WEIGHT = 15
# The part of a node that a scan has signal for is no fair sample of it, below this share.
MIN_MEASURED = 0.3


@dataclass(frozen=True, eq=False)
class Nodes:
    """Points in scanner mm, each with its node's number and its weight.

    A row of `spread` says how much a node takes from each node's points. `tracked` is 1 for a node that the scan's
    streamlines placed, and 0 for one that the template alone did.
    """

    points: Array
    numbers: Array
    weights: Array
    spread: Array
    tracked: Array

    def profiles(self, maps: dict[str, Array], mask: Array, affine: Array) -> dict[str, Array]:
        """NaN at a node that lies mostly outside the mask, or where a map has no value."""
        sampled = sample(np.stack(list(maps.values())), mask, affine, self.points)
        inside = in_mask(mask, affine, self.points)
        least = MIN_MEASURED * self._sums(1.0)
        profiles = {}
        for name, values in zip(maps, sampled, strict=True):
            measured = inside & np.isfinite(values)
            weight = self._sums(measured)
            profiles[name] = self._sums(np.where(measured, values, 0)) / np.where(weight > least, weight, np.nan)
        return profiles

    def centres(self) -> Array:
        """(NODES, 3), in scanner mm."""
        return np.stack([self._sums(axis) for axis in self.points.T], axis=1) / self._sums(1.0)[:, None].clip(1e-30)

    def _sums(self, values: Array | float) -> Array:
        return self.spread @ np.bincount(self.numbers, self.weights * values, NODES)


def method_of(corridors: list[Corridor | None]) -> str:
    """Profiles compare only if this is the same."""
    if not any(corridors):
        return END_TO_END
    cores = repr([corridor and corridor.core for corridor in corridors])
    return f"{ANATOMICAL}, on the tensor template, cores {hashlib.sha256(cores.encode()).hexdigest()[:8]}"


def end_to_end(streamlines: Streamlines) -> Nodes:
    """Weighted by 1 / distance from the core, as in pyAFQ."""
    points = evenly(streamlines)
    weights = 1 / np.maximum(core_distance(points), 0.1) if len(points) >= MIN_TO_WEIGHT else np.ones(points.shape[:2])
    numbers = np.arange(weights.size) % NODES
    return Nodes(points.reshape(-1, 3), numbers, weights.ravel(), np.eye(NODES), tracked=np.ones(NODES))


def evenly(streamlines: Streamlines) -> Array:
    """(streamlines, NODES, 3), evenly spaced along each."""
    from dipy.tracking.streamline import set_number_of_points

    return np.array(set_number_of_points(streamlines.lines(), nb_points=NODES))


def core_distance(nodes: Array) -> Array:
    """The Mahalanobis distance of each point from the bundle's core at its node."""
    offsets = nodes - nodes.mean(axis=0)
    covariance = np.einsum("sni,snj->nij", offsets, offsets, optimize=True) / len(nodes) + 0.01 * np.eye(3)
    whitened = offsets.swapaxes(0, 1) @ np.linalg.cholesky(np.linalg.inv(covariance))
    return np.linalg.norm(whitened, axis=2).T


def in_mask(mask: Array, affine: Array, points: Array) -> Array:
    voxels = np.moveaxis(apply_affine(np.linalg.inv(affine), points), -1, 0)
    return ndimage.map_coordinates(mask, voxels, order=0, mode="grid-constant")


def sample(volumes: Array, mask: Array, affine: Array, points: Array) -> Array:
    """Trilinear values of (..., X, Y, Z) that the zeros outside the mask do not pull down; NaN beyond it."""
    voxels = as_float(apply_affine(np.linalg.inv(affine), points), CPU)
    values, weights = (linear(as_float(part, CPU), voxels).numpy() for part in (volumes * mask, mask))
    return values / np.where(weights > 0.01, weights, np.nan)
