"""A map's values along a tract: at nodes that are places in the template, or that are spread from end to end."""

import hashlib
from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial import KDTree

from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import CPU, as_float
from dtidl_bids.compute.sampling import linear
from dtidl_bids.tracts.courses import SPACING_MM, Corridor
from dtidl_bids.tracts.streamlines import Streamlines, Tractogram

NODES = 100
ANATOMICAL, END_TO_END = "anatomical", "end to end"
# Fewer streamlines have no covariance to speak of, and are weighted alike.
MIN_TO_WEIGHT = 15
# Deviations of Gaussians: of a node along the core and across it, and of the search for the tract's own middle.
ALONG_MM = 2.5
ACROSS_MM = 4.0
SEARCH_MM = 5.0
# A place that this share of the streamlines passes counts half.
SPARSE = 0.003
# A node is reached if this many streamlines pass it.
MIN_PASSING = 10.0


@dataclass(frozen=True, eq=False)
class Nodes:
    """Points in scanner mm, each with its node's number and its weight.

    A row of `spread` says how much a node takes from each node's points. It is zero if the tract does not reach there.
    """

    points: Array
    numbers: Array
    weights: Array
    spread: Array

    def profiles(self, maps: dict[str, Array], mask: Array, affine: Array) -> dict[str, Array]:
        def at_nodes(values: Array) -> Array:
            return self.spread @ np.bincount(self.numbers, self.weights * values, NODES)

        sampled = sample(np.stack(list(maps.values())), mask, affine, self.points)
        weight = at_nodes(np.isfinite(sampled[0]))
        weight[weight == 0] = np.nan
        return {name: at_nodes(np.nan_to_num(values)) / weight for name, values in zip(maps, sampled, strict=True)}


def method_of(corridors: list[Corridor | None]) -> str:
    """Profiles compare only if this is the same."""
    if not any(corridors):
        return END_TO_END
    cores = repr([corridor and corridor.core for corridor in corridors])
    return f"{ANATOMICAL}, cores {hashlib.sha256(cores.encode()).hexdigest()[:8]}"


def along_core(corridor: Corridor, tract: Tractogram) -> Nodes:
    """A point belongs to the nodes nearest to it in the template, and counts less the further out in a fan it lies."""
    core, in_template = corridor.line(NODES), tract.in_template
    tangents, spacing = np.gradient(core, axis=0), float(np.linalg.norm(core[1] - core[0]))
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    distance, node = KDTree(core).query(in_template.points, distance_upper_bound=3 * SEARCH_MM)
    near = np.flatnonzero(np.isfinite(distance))
    node = node[near]
    offsets = in_template.points[near] - core[node]
    ahead = (offsets * tangents[node]).sum(axis=1)
    offsets -= ahead[:, None] * tangents[node]
    within = np.abs(ahead) < spacing * np.where((node == 0) | (node == NODES - 1), 0.5, np.inf)

    # Streamlines bunch up by chance, so a place counts by whether they pass it, and hardly by how many do.
    crowd = _crowding(in_template.points[near])
    share = within / (crowd + SPARSE * len(in_template))

    def weights_around(middle: Array, sigma: float) -> Array:
        return share * np.exp(-0.5 * np.square((offsets - middle[node]) / sigma).sum(axis=1))

    # Registration places the core only so well, so the tract's own middle is looked for near it.
    found = weights_around(np.zeros_like(core), SEARCH_MM)
    sums = np.stack([np.bincount(node, found * part, NODES) for part in (*offsets.T, 1)], axis=1)
    sums = ndimage.gaussian_filter1d(sums, SEARCH_MM / spacing, axis=0)
    across = weights_around(sums[:, :3] / np.maximum(sums[:, 3:], 1e-9), ACROSS_MM)

    apart = (np.arange(NODES)[:, None] - np.arange(NODES)) * spacing / ALONG_MM
    spread = np.exp(-0.5 * apart**2) * (np.abs(apart) < 2)
    passing = spread @ np.bincount(node, within, NODES) / spread.sum(axis=1) * SPACING_MM / spacing
    reached = (passing >= MIN_PASSING) & (np.bincount(node, within, NODES) > 0)
    return Nodes(tract.in_scanner.points[near], node, across, spread * reached[:, None])


def _crowding(points: Array) -> Array:
    """About how many streamlines pass within a millimetre of each point."""
    cells = np.rint(points - points.min(axis=0, initial=0)).astype(int)
    counts = np.zeros(cells.max(axis=0, initial=0) + 1, np.float32)
    np.add.at(counts, tuple(cells.T), 1)
    return 2 * np.pi * ndimage.gaussian_filter(counts, 1.0, truncate=2, mode="constant")[tuple(cells.T)]


def end_to_end(streamlines: Streamlines) -> Nodes:
    """Weighted by 1 / distance from the core, as in pyAFQ."""
    points = evenly(streamlines)
    weights = 1 / np.maximum(core_distance(points), 0.1) if len(points) >= MIN_TO_WEIGHT else np.ones(points.shape[:2])
    return Nodes(points.reshape(-1, 3), np.arange(weights.size) % NODES, weights.ravel(), np.eye(NODES))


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


def sample(volumes: Array, mask: Array, affine: Array, points: Array) -> Array:
    """Trilinear values of (..., X, Y, Z) that the zeros outside the mask do not pull down; NaN beyond it."""
    voxels = as_float(apply_affine(np.linalg.inv(affine), points), CPU)
    values, weights = (linear(as_float(part, CPU), voxels).numpy() for part in (volumes * mask, mask))
    return values / np.where(weights > 0.01, weights, np.nan)
