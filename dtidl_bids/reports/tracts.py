"""Pictures of tracts and their profiles."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from nibabel.affines import apply_affine
from scipy import ndimage

from dtidl_bids.base.types import Array
from dtidl_bids.reports.figures import WIDTH_INCHES

COLUMNS = 6
SHOWN_STREAMLINES = 70
# By the axis looked along: the scanner axes across and up, and the letters at the left and right edges.
VIEWS = {0: (1, 2, "PA"), 1: (0, 2, "RL"), 2: (0, 1, "RL")}


def _grid(count: int, height: float, **options: Any) -> tuple[Figure, list[Axes]]:
    rows = -(-count // COLUMNS)
    figure = Figure(figsize=(WIDTH_INCHES, height * rows), **options)
    panels = list(figure.subplots(rows, COLUMNS, squeeze=False).ravel())
    for panel in panels[count:]:
        panel.set_visible(False)
    return figure, panels


def _kind(name: str) -> str:
    return name.removeprefix("Left ").removeprefix("Right ")


def tract_gallery(tracts: dict[str, list[Array]], mask: Array, affine: Array) -> Figure:
    """Each tract over the brain's silhouette, from the side that shows it best, coloured by direction."""
    figure, panels = _grid(len(tracts), 1.75, facecolor="black")
    figure.subplots_adjust(0, 0, 1, 1 - 0.2 / figure.get_figheight(), 0.02, 0.14)
    brain = apply_affine(affine, np.argwhere(mask))
    silhouettes = {axis: np.histogram2d(brain[:, view[0]], brain[:, view[1]], bins=36) for axis, view in VIEWS.items()}
    views: dict[str, int] = {}
    for panel, (name, lines) in zip(panels, tracts.items(), strict=False):
        shown = [line[::2] for line in lines[:: -(-len(lines) // SHOWN_STREAMLINES)]]
        segments = np.concatenate([np.stack([line[:-1], line[1:]], axis=1) for line in shown])
        steps = np.abs(segments[:, 1] - segments[:, 0])
        axis = views.setdefault(_kind(name), int(steps.sum(axis=0).argmin()))
        across, up, letters = VIEWS[axis]
        counts, x_edges, y_edges = silhouettes[axis]
        counts = ndimage.gaussian_filter(counts, 1.2, mode="constant")
        extent = x_edges[0], x_edges[-1], y_edges[0], y_edges[-1]
        panel.imshow(
            counts.T**0.5,
            "gray",
            vmax=3.5 * counts.max() ** 0.5,
            origin="lower",
            extent=extent,
            interpolation="bicubic",
        )
        colours = steps / np.maximum(steps.max(axis=1, keepdims=True), 1e-6) * 0.8 + 0.2
        panel.add_collection(
            LineCollection(list(segments[..., [across, up]]), colors=colours.clip(0, 1), linewidths=0.5)
        )
        if across == 0:
            panel.invert_xaxis()
        for x, letter in zip((0.0, 0.95), letters, strict=True):
            panel.text(x, 0.03, letter, color="#f4d03f", size=7, transform=panel.transAxes)
        panel.set_title(name, color="white", size=8, pad=2, y=1)
        panel.set_axis_off()
    return figure


def profile_plot(profiles: dict[str, Array], label: str) -> Figure:
    """Left and right share a panel."""
    kinds = list(dict.fromkeys(map(_kind, profiles)))
    figure, panels = _grid(len(kinds), 1.5, layout="constrained")
    for panel, kind in zip(panels, kinds, strict=False):
        for side, colour in (("Left ", "#2166ac"), ("Right ", "#d35400"), ("", "#1c2833")):
            if side + kind in profiles:
                panel.plot(profiles[side + kind], color=colour, label=side.strip() or None)
        panel.set(ylim=(0, 1), xlim=(0, 99), xticks=[0, 50, 99], yticks=[0, 0.5, 1])
        panel.set_title(kind, size=8, y=1)
        panel.tick_params(labelsize=7)
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel(label, size=8)
    if panels[0].get_legend_handles_labels()[0]:
        panels[0].legend(fontsize=7, frameon=False, ncols=2)
    return figure
