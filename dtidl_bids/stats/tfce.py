"""Threshold-free cluster enhancement (Smith and Nichols 2009), integrated exactly, over any neighbours."""

import numpy as np

from dtidl_bids.base.types import Array
from dtidl_bids.compute.compiled import kernel
from dtidl_bids.stats.neighbours import Neighbours


def enhance(maps: Array, neighbours: Neighbours) -> Array:
    """At each place of `maps` (maps, places), the integral of extent^E x height² up to its own height.

    Heights are absolute values, and a cluster joins places of one sign.
    """
    maps = np.ascontiguousarray(maps, dtype=np.float32)
    enhanced = np.zeros(maps.shape)
    extents = np.arange(maps.shape[1] + 1.0) ** neighbours.extent_power
    starts, others = (part.astype(np.int64) for part in (neighbours.links.indptr, neighbours.links.indices))
    _enhance(maps, np.argsort(-np.abs(maps), axis=1), starts, others, extents, enhanced)
    return enhanced


@kernel
def _enhance(maps: Array, orders: Array, starts: Array, others: Array, extents: Array, enhanced: Array) -> None:
    """Places join from the highest down. Each becomes the parent of the clusters that it touches."""
    places = maps.shape[1]
    parent = np.empty(places, np.int64)
    # Leads to a cluster's latest place in few steps; -1 for a place that has not joined yet.
    shortcut = np.empty(places, np.int64)
    size = np.empty(places, np.int64)
    for number in range(len(maps)):
        heights = maps[number]
        shortcut[:] = -1
        for place in orders[number]:
            parent[place] = shortcut[place] = place
            size[place] = 1
            for link in range(starts[place], starts[place + 1]):
                root = others[link]
                if shortcut[root] < 0 or heights[root] * heights[place] <= 0:
                    continue
                while shortcut[root] != root:
                    shortcut[root] = shortcut[shortcut[root]]
                    root = shortcut[root]
                if root != place:
                    parent[root] = shortcut[root] = place
                    size[place] += size[root]
        for place in orders[number][::-1]:
            rise = abs(np.float64(heights[place])) ** 3
            below = 0.0
            if parent[place] != place:
                rise -= abs(np.float64(heights[parent[place]])) ** 3
                below = enhanced[number, parent[place]]
            enhanced[number, place] = below + extents[size[place]] * rise / 3
