"""Maps as strips of axial slices, which the report's slider moves through."""

import io

import numpy as np
from matplotlib import colormaps, colors
from PIL import Image

from dtidl_bids.base.types import Array, Json
from dtidl_bids.compute.tiling import bounding_box
from dtidl_bids.derivatives.results import Results
from dtidl_bids.reports.blocks import heading, note
from dtidl_bids.reports.figures import COLOUR_GAIN, embedded
from dtidl_bids.reports.mosaic import Scale

MAX_SLICES = 36
MAX_PIXELS = 128
# By parameter: a title, a factor, and the scale.
MAPS: dict[str, tuple[str, float, Scale | None]] = {
    "colfa": ("Colour FA", COLOUR_GAIN, None),
    "fa": ("FA", 1, Scale(0, 1, "")),
    "md": ("MD", 1000, Scale(0, 3, "µm²/ms")),
    "fauncertainty": ("FA uncertainty (90%)", 1, Scale(0, 0.25, "± FA", "inferno")),
    "icvf": ("Intra-cellular fraction", 1, Scale(0, 1, "")),
    "isovf": ("Free-water fraction", 1, Scale(0, 1, "")),
    "odi": ("Orientation dispersion", 1, Scale(0, 1, "")),
    "rmse": ("Residual", 1, Scale(0, 0.15, "S / S0", "inferno")),
}


def map_section(results: Results, title: str, model: str, method: str) -> list[Json]:
    """The heading and the viewer of one method's maps."""
    maps = {
        label: (volume * factor, scale)
        for name, (label, factor, scale) in MAPS.items()
        if (volume := results.map(name, method, model)) is not None
    }
    details = results.record.estimates[method]
    fitted = f"From {details['Volumes']} volumes at b = {', '.join(map(str, details['BValues']))} s/mm²."
    return [heading(f"{title} by {method}"), note(fitted), _viewer(maps, results.mask, results.voxel_sizes)]


def _viewer(maps: dict[str, tuple[Array, Scale | None]], mask: Array, voxel_sizes: Array) -> Json:
    """A map with no scale is RGB."""
    x, y, z = bounding_box(mask, 2)
    step = -(-max(mask[x, y].shape[:2]) // MAX_PIXELS)
    filled = np.flatnonzero(mask.any(axis=(0, 1)))
    positions = filled[:: -(-len(filled) // MAX_SLICES)]
    width, height = mask[x, y, z].shape[:2] * voxel_sizes[:2]
    panels = [_panel(title, volume[x, y][::step, ::step, positions], scale) for title, (volume, scale) in maps.items()]
    return {"kind": "viewer", "positions": positions.tolist(), "aspect": float(width / height), "panels": panels}


def _panel(title: str, slices: Array, scale: Scale | None) -> Json:
    # Side by side, with the front up.
    strip = np.concatenate(list(np.moveaxis(slices, 2, 0))).swapaxes(0, 1)[::-1]
    image = Image.fromarray(
        (255 * ((strip - scale.low) / (scale.high - scale.low) if scale else strip).clip(0, 1)).astype(np.uint8)
    )
    stops = []
    if scale:
        image.putpalette(colormaps[scale.colours](np.arange(256), bytes=True)[:, :3].tobytes())
        stops = [colors.to_hex(tuple(colormaps[scale.colours](stop))) for stop in np.linspace(0, 1, 8)]
    buffer = io.BytesIO()
    image.save(buffer, "PNG")
    return {"title": title, "image": embedded(buffer.getvalue()), "scale": scale, "stops": stops}
