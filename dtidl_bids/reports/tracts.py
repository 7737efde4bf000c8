"""Pictures of tracts beside their profiles."""

import io
from collections.abc import Iterable

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from nibabel.affines import apply_affine
from PIL import Image

from dtidl_bids.base.types import Array, Json
from dtidl_bids.compute.tiling import bounding_box
from dtidl_bids.core.frames import voxel_sizes
from dtidl_bids.reports.curves import Curve, panel
from dtidl_bids.reports.figures import WIDTH_INCHES, embedded
from dtidl_bids.reports.streamlines import FROM_LEFT, FROM_RIGHT, View, best_views, paint
from dtidl_bids.tracts.profiles import NODES
from dtidl_bids.tracts.streamlines import Streamlines

# By scanner axis: its low and its high end.
ENDS = (("left", "right"), ("back", "front"), ("bottom", "top"))
TRACKED_COLOURS = LinearSegmentedColormap.from_list("tracked", ["#ff9f1c", "#4ea8de"])
# The colours of the page's style that are dashed come after the left and the right one.
DASHED = 2


def by_kind(names: Iterable[str]) -> dict[str, list[str]]:
    """Left and right together."""
    kinds: dict[str, list[str]] = {}
    for name in names:
        kinds.setdefault(name.removeprefix("Left ").removeprefix("Right "), []).append(name)
    return kinds


def tract_row(
    kind: str,
    tracts: dict[str, Streamlines],
    profiles: dict[str, Array],
    tracked: dict[str, Array],
    fa: Array,
    affine: Array,
) -> Json:
    """A block: a pair from the side that shows it best, or a single tract from two sides; and then the profiles.

    `tracts` lacks those that have a profile and no streamlines.
    """
    views = best_views(list(tracts.values()))
    shown = [(name, view) for view in views for name in profiles][:2]
    pictures = [_picture(name, tracts.get(name), view, fa, affine) for name, view in shown]

    curves = [Curve(values, DASHED + _colour(name), name) for name, values in profiles.items()]
    for name, values in profiles.items():
        curves.append(Curve(np.where(tracked[name] >= 0.5, values, np.nan), _colour(name), name))
    nodes = np.arange(NODES)
    way = f", {_way(next(iter(tracts.values())))}" if tracts else ""
    plot = panel(f"FA in {kind}{way}", nodes, curves, nodes < 0, limits=(0, 1))
    return {"kind": "tract", "pictures": pictures, "plot": plot}


def _picture(name: str, streamlines: Streamlines | None, view: View, fa: Array, affine: Array) -> Json:
    about = {"name": name, "colour": _colour(name)}
    if streamlines is None:
        return about | {"image": None}
    if view == FROM_LEFT and name.startswith("Right "):
        view = FROM_RIGHT
    buffer = io.BytesIO()
    Image.fromarray((255 * paint(streamlines, view, fa, affine)).astype(np.uint8)).save(buffer, "JPEG", quality=85)
    return about | {"letters": view.letters, "image": embedded(buffer.getvalue())}


def _colour(name: str) -> int:
    return int(name.startswith("Right "))


def _way(streamlines: Streamlines) -> str:
    first, last = (end.mean(axis=0) for end in streamlines.ends)
    axis = int(np.abs(last - first).argmax())
    return "from {} to {}".format(*ENDS[axis][:: 1 if last[axis] > first[axis] else -1])


def node_paths(paths: list[tuple[Array, Array]], fa: Array, affine: Array) -> Figure:
    """Each tract's (NODES, 3) centres in scanner mm, coloured by `tracked`, on the mean FA along each axis."""
    figure = Figure(figsize=(WIDTH_INCHES, 3.6), facecolor="black")
    sizes = voxel_sizes(affine)
    box = bounding_box(fa > 0, 2)
    corner = np.array([part.start for part in box])
    lines = [(apply_affine(np.linalg.inv(affine), centres) - corner + 0.5) * sizes for centres, _ in paths]
    segments = np.concatenate([np.stack([line[:-1], line[1:]], axis=1) for line in lines])
    tracked = np.concatenate([shares[1:] for _, shares in paths])
    # The untracked stretches lie on top.
    order = np.argsort(-tracked, kind="stable")

    for number, (axis, letters) in enumerate(((2, "RL"), (1, "RL"), (0, "PA"))):
        axes = figure.add_axes((0.31 * number, 0, 0.3, 1), frameon=False)
        shown = [other for other in range(3) if other != axis]
        width, height = (np.array(fa[box].shape) * sizes)[shown]
        mean = fa[box].mean(axis)
        axes.imshow(mean.T, "gray", vmin=0, vmax=2 * mean.max(), origin="lower", extent=(0, width, 0, height))
        drawn = LineCollection(
            list(segments[order][..., shown]), array=tracked[order], cmap=TRACKED_COLOURS, clim=(0, 1)
        )
        axes.add_collection(drawn)
        for share, letter in zip((0.04, 0.96), letters, strict=True):
            axes.text(share * width, 0.02 * height, letter, color="#f4d03f", size=9, ha="center")
        axes.set_axis_off()
    bar = figure.colorbar(drawn, cax=figure.add_axes((0.932, 0.12, 0.008, 0.76)))
    bar.set_label("tracked", color="white", size=8)
    bar.ax.tick_params(colors="white", labelsize=8)
    return figure
