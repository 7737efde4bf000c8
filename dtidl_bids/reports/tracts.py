"""Pictures of tracts beside their profiles."""

from collections.abc import Iterable

import numpy as np
from matplotlib.figure import Figure

from dtidl_bids.base.types import Array
from dtidl_bids.reports.figures import DPI, WIDTH_INCHES
from dtidl_bids.reports.streamlines import FROM_LEFT, FROM_RIGHT, PIXELS, best_views, paint
from dtidl_bids.tracts.streamlines import Streamlines

SIDE_COLOURS = {"Left": "#5dade2", "Right": "#f5b041"}
# By scanner axis: its low and its high end.
ENDS = (("left", "right"), ("back", "front"), ("bottom", "top"))


def by_kind(names: Iterable[str]) -> dict[str, list[str]]:
    """Left and right together."""
    kinds: dict[str, list[str]] = {}
    for name in names:
        kinds.setdefault(name.removeprefix("Left ").removeprefix("Right "), []).append(name)
    return kinds


def tract_row(tracts: dict[str, Streamlines], profiles: dict[str, Array], fa: Array, affine: Array) -> Figure:
    """A pair from the side that shows it best, or a single tract from two sides; and then the profiles."""
    figure, width = Figure(figsize=(WIDTH_INCHES, PIXELS / DPI), dpi=DPI, facecolor="black"), WIDTH_INCHES * DPI
    views = best_views(list(tracts.values()))
    panels = [(name, view) for view in views for name in tracts][:2]
    for number, (name, view) in enumerate(panels):
        view = FROM_RIGHT if view == FROM_LEFT and name.startswith("Right ") else view
        left = number * (PIXELS + 30)
        figure.figimage((255 * paint(tracts[name], view, fa, affine)).astype(np.uint8), left, origin="upper")
        figure.text((left + 6) / width, 0.94, name, color=_colour(name), size=10)
        for x, letter in zip((6, PIXELS - 16), view.letters, strict=True):
            figure.text((left + x) / width, 0.02, letter, color="#f4d03f", size=9)
    plot = figure.add_axes((0.7, 0.15, 0.285, 0.8), facecolor="black")
    for name in tracts:
        plot.plot(profiles[name], color=_colour(name))
    plot.set(ylim=(0, 1), xlim=(0, 99), xticks=[0, 50, 99], yticks=[0, 0.5, 1])
    plot.set_xlabel(f"node, {_way(next(iter(tracts.values())))}", color="white", size=9)
    plot.set_ylabel("FA", color="white", size=9)
    plot.tick_params(colors="white", labelsize=8)
    plot.spines[["left", "bottom"]].set_color("white")
    return figure


def _colour(name: str) -> str:
    return SIDE_COLOURS.get(name.partition(" ")[0], "white")


def _way(streamlines: Streamlines) -> str:
    first, last = (end.mean(axis=0) for end in streamlines.ends)
    axis = int(np.abs(last - first).argmax())
    return "from {} to {}".format(*ENDS[axis][:: 1 if last[axis] > first[axis] else -1])
