"""Pictures of tracts beside their profiles."""

import io
from collections.abc import Iterable

import numpy as np
from PIL import Image

from dtidl_bids.base.types import Array, Json
from dtidl_bids.reports.curves import Curve, panel
from dtidl_bids.reports.figures import embedded
from dtidl_bids.reports.streamlines import FROM_LEFT, FROM_RIGHT, best_views, paint
from dtidl_bids.tracts.profiles import NODES
from dtidl_bids.tracts.streamlines import Streamlines

# By scanner axis: its low and its high end.
ENDS = (("left", "right"), ("back", "front"), ("bottom", "top"))


def by_kind(names: Iterable[str]) -> dict[str, list[str]]:
    """Left and right together."""
    kinds: dict[str, list[str]] = {}
    for name in names:
        kinds.setdefault(name.removeprefix("Left ").removeprefix("Right "), []).append(name)
    return kinds


def tract_row(kind: str, tracts: dict[str, Streamlines], profiles: dict[str, Array], fa: Array, affine: Array) -> Json:
    """A block: a pair from the side that shows it best, or a single tract from two sides; and then the profiles."""
    pictures = []
    for name, view in [(name, view) for view in best_views(list(tracts.values())) for name in tracts][:2]:
        view, buffer = FROM_RIGHT if view == FROM_LEFT and name.startswith("Right ") else view, io.BytesIO()
        painted = Image.fromarray((255 * paint(tracts[name], view, fa, affine)).astype(np.uint8))
        painted.save(buffer, "JPEG", quality=85)
        pictures.append(
            {"name": name, "colour": _colour(name), "letters": view.letters, "image": embedded(buffer.getvalue())}
        )
    curves, nodes = [Curve(profiles[name], _colour(name), name) for name in tracts], np.arange(NODES)
    plot = panel(f"FA in {kind}, {_way(next(iter(tracts.values())))}", nodes, curves, nodes < 0, limits=(0, 1))
    return {"kind": "tract", "pictures": pictures, "plot": plot}


def _colour(name: str) -> int:
    return int(name.startswith("Right "))


def _way(streamlines: Streamlines) -> str:
    first, last = (end.mean(axis=0) for end in streamlines.ends)
    axis = int(np.abs(last - first).argmax())
    return "from {} to {}".format(*ENDS[axis][:: 1 if last[axis] > first[axis] else -1])
