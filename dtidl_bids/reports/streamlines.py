"""Painting streamlines as shaded threads over a slice of the brain."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from dtidl_bids.base.types import Array
from dtidl_bids.tracts.streamlines import Streamlines

PIXELS = 360
SHOWN_STREAMLINES = 260
MARGIN_MM = 8
# Between the points that are painted; further apart, a thread breaks up.
POINT_PIXELS = 1.0


@dataclass(frozen=True)
class View:
    """Rows of `axes` are to the right, up and toward the eye; `letters` are at the left and right edges."""

    axes: tuple[tuple[int, ...], ...]
    letters: str

    def of(self, points: Array) -> Array:
        return points @ np.array(self.axes, dtype=np.float32).T


FROM_LEFT = View(((0, -1, 0), (0, 0, 1), (-1, 0, 0)), "AP")
FROM_RIGHT = View(((0, 1, 0), (0, 0, 1), (1, 0, 0)), "PA")
FROM_FRONT = View(((-1, 0, 0), (0, 0, 1), (0, 1, 0)), "RL")
FROM_BELOW = View(((-1, 0, 0), (0, 1, 0), (0, 0, -1)), "RL")


def best_views(tracts: list[Streamlines]) -> list[View]:
    """Those first in which the tracts cover the most."""

    def area(view: View) -> int:
        return sum(len(np.unique(np.rint(view.of(t.points[::20])[:, :2] / 4) @ [1, 4096])) for t in tracts)

    return sorted((FROM_LEFT, FROM_FRONT, FROM_BELOW), key=area, reverse=True)


def paint(streamlines: Streamlines, view: View, backdrop: Array, affine: Array) -> Array:
    """(PIXELS, PIXELS, 3) from 0 to 1, top row first. `backdrop` is a volume from 0 to 1."""
    shown = streamlines.take(np.arange(0, len(streamlines), -(-len(streamlines) // SHOWN_STREAMLINES)))
    seen = view.of(shown.points)
    low, high = seen.min(axis=0), seen.max(axis=0)
    pixel_mm = float((high - low)[:2].max() + 2 * MARGIN_MM) / PIXELS
    corner = np.r_[(low + high)[:2] / 2 - pixel_mm * PIXELS / 2, np.median(seen[:, 2])]
    image = _slice(backdrop, affine, view, corner, pixel_mm)

    fine = shown.finer(int(np.ceil(shown.lengths.sum() / len(shown.points) / pixel_mm / POINT_PIXELS)))
    places = (view.of(fine.points) - corner.astype(np.float32)) / [pixel_mm, pixel_mm, 1]
    pixels = (PIXELS - 1 - places[:, 1].astype(int)) * PIXELS + places[:, 0].astype(int)
    depth = np.full(PIXELS * PIXELS, -np.inf)
    np.maximum.at(depth, pixels, places[:, 2])
    front = np.flatnonzero(places[:, 2] == depth[pixels])
    tangents, pixels = fine.tangents(front), pixels[front]

    # A thread that lies deeper than those around it is in their shade.
    covered = np.isfinite(depth).reshape(PIXELS, PIXELS).astype(np.float32)
    around = ndimage.gaussian_filter(np.nan_to_num(depth, neginf=0).reshape(covered.shape), 2).ravel()[pixels]
    around /= ndimage.gaussian_filter(covered, 2).ravel()[pixels]
    across = 1 - (view.of(tangents) @ [0.35, 0.55, 0.76]) ** 2
    light = (0.9 + 0.13 * (depth[pixels] - around)).clip(0.3, 1.1) * (0.6 + 0.4 * across.clip(0) ** 0.5)
    colours = np.abs(tangents) / np.abs(tangents).max(axis=1, keepdims=True).clip(1e-6) * 0.8 + 0.15
    image.reshape(-1, 3)[pixels] = (colours + 0.15 * across[:, None] ** 20) * light[:, None]
    return image.clip(0, 1)


def _slice(volume: Array, affine: Array, view: View, corner: Array, pixel_mm: float) -> Array:
    rows, columns = np.indices((PIXELS // 2, PIXELS // 2))
    places = corner + np.stack([2 * columns + 1, PIXELS - 1 - 2 * rows, 0 * rows], axis=-1) * pixel_mm
    voxels = apply_affine(np.linalg.inv(affine), places @ np.array(view.axes))
    grey = 0.45 * ndimage.map_coordinates(volume, np.moveaxis(voxels, -1, 0), order=1)
    return grey.repeat(2, axis=0).repeat(2, axis=1)[..., None].repeat(3, axis=2)
