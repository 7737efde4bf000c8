"""Small plots of profiles, as paths for a page's SVG. matplotlib would take a minute over a study's hundreds."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from dtidl_bids.base.types import Array, Json

# The plot's own box within the picture of 260 by 130.
LEFT, RIGHT, TOP, BOTTOM = 50, 254, 6, 112
# As many as the template has.
COLOURS = 8


@dataclass(frozen=True, eq=False)
class Curve:
    """With a band of `reach` to each side."""

    values: Array
    colour: int
    name: str = ""
    reach: Array | None = None

    def at(self, places: Array | slice) -> "Curve":
        return replace(self, values=self.values[places], reach=None if self.reach is None else self.reach[places])

    @property
    def edges(self) -> Array:
        return self.values + np.outer([-1, 1], 0 if self.reach is None else np.nan_to_num(self.reach))


def panel(
    title: str,
    nodes: Array,
    curves: list[Curve],
    marked: Array,
    limits: tuple[float, float] | None = None,
    zero: bool = False,
) -> Json:
    """A region has a single node, and its curves stand side by side. With `zero`, a line is drawn there."""
    every = np.array(limits) if limits else np.concatenate([[0] * zero, *(curve.edges.ravel() for curve in curves)])
    low, high = (float(end(every[np.isfinite(every)])) if np.isfinite(every).any() else 0.0 for end in (np.min, np.max))
    edges = np.linspace(LEFT, RIGHT, len(nodes) + 1)

    def points(x: Array, values: Array) -> str:
        y = BOTTOM - (values - low) / (high - low or 1) * (BOTTOM - TOP)
        return " ".join(f"{a:.0f},{b:.1f}" for a, b in zip(x, y, strict=True))

    drawn = []
    slot = (RIGHT - LEFT) / (1 + max(curve.colour for curve in curves))
    for curve in curves:
        x = (edges[:-1] + edges[1:]) / 2
        if len(nodes) == 1:
            curve = curve.at(np.zeros(2, dtype=int))
            x = LEFT + slot * (curve.colour + np.array([0.2, 0.8]))
        runs, (lower, upper) = _runs(np.isfinite(curve.values)), curve.edges
        line = "".join(f"M{points(x[run], curve.values[run])}" for run in runs)
        band = "".join(f"M{points(x[run], lower[run])} {points(x[run][::-1], upper[run][::-1])}Z" for run in runs)
        drawn.append({"line": line, "band": band, "colour": curve.colour % COLOURS, "name": curve.name})
    return {
        "title": title,
        "curves": drawn,
        "marks": [(round(edges[run.start], 1), round(edges[run.stop] - edges[run.start], 1)) for run in _runs(marked)],
        "zero": f"M{points(edges[[0, -1]], np.zeros(2))}" if zero else "",
        "values": [f"{value:.3g}" for value in (low, high)],
        "nodes": [nodes[0], nodes[-1]] if len(nodes) > 1 else [],
    }


def _runs(chosen: Array) -> list[slice]:
    return [run for (run,) in ndimage.find_objects(ndimage.label(chosen)[0])]
