"""Rows of slices through a brain, with the subject's left on the right as radiologists show it."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from dtidl_bids.base.types import Array
from dtidl_bids.compute.tiling import bounding_box
from dtidl_bids.derivatives.results import Results
from dtidl_bids.reports.figures import WIDTH_INCHES

AXIAL_SHARES = (0.2, 0.38, 0.55, 0.75)
MIN_SLICES_FOR_SIDE_VIEWS = 10
MARGIN_MM = 10


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    label: str
    colours: str = "gray"


def _cuts(mask: Array) -> list[tuple[int, int]]:
    """(axis, position) of each slice to show."""
    box = bounding_box(mask)

    def at(axis: int, share: float) -> tuple[int, int]:
        return axis, int(box[axis].start + share * (box[axis].stop - box[axis].start))

    if min(mask.shape) < MIN_SLICES_FOR_SIDE_VIEWS:
        return list(dict.fromkeys(at(int(np.argmin(mask.shape)), share) for share in AXIAL_SHARES))
    return [*(at(2, share) for share in AXIAL_SHARES), at(1, 0.5), at(0, 0.46)]


def _cuts_through(region: Array) -> list[tuple[int, int]]:
    """By the share of its voxels, so that each slice shows some of a region that lies in pieces."""
    voxels = np.nonzero(region)
    wanted = [*((2, share) for share in AXIAL_SHARES), (1, 0.5), (0, 0.5)]
    return [(axis, int(np.quantile(voxels[axis], share, method="nearest"))) for axis, share in wanted]


def backdrop(results: Results) -> tuple[Array, Scale]:
    """To draw outlines on: the first estimator's FA, or else the b0."""
    for method in results.record.estimates:
        if (fa := results.map("fa", method)) is not None:
            return fa, Scale(0, 1, "FA")
    b0 = results.volume("dwiref")
    assert b0 is not None
    return b0, Scale(0, float(np.percentile(b0[results.mask], 95)), "b0 signal")


def tinted(grey: Array, labels: Array) -> Array:
    """RGB, with a colour for each label."""
    palette = colormaps["hsv"](np.arange(64) * 0.382 % 1)[:, :3].astype(np.float32)
    colours = palette[labels.astype(int) % len(palette)] * (0.4 + 0.7 * grey[..., None])
    return np.where(labels[..., None] > 0, colours, grey[..., None]).clip(0, 1)


def mosaic(
    volume: Array,
    mask: Array,
    voxel_sizes: Array,
    scale: Scale | None,
    outline: Array | None = None,
    through: Array | None = None,
) -> Figure:
    """A scalar volume on a scale, or an RGB one with none. The slices cut the brain, or else `through`."""
    box = bounding_box(mask if through is None else mask | through, round(MARGIN_MM / voxel_sizes.min()))
    volume, mask = volume[box], mask[box]
    cuts = _cuts(mask) if through is None else _cuts_through(through[box])
    extents = [np.delete(mask.shape * voxel_sizes, axis) for axis, _ in cuts]
    widths = [width for width, _ in extents]
    height = min(0.93 * WIDTH_INCHES * max(tall for _, tall in extents) / sum(widths), 3.6)
    figure = Figure(figsize=(WIDTH_INCHES, height), facecolor="black")
    # One set of axes for all slices, since making axes is most of matplotlib's time.
    canvas, left = figure.add_axes((0.005, 0, 0.92, 1), frameon=False), 0.0
    for (axis, position), (wide, tall) in zip(cuts, extents, strict=True):
        plane, extent = np.swapaxes(volume.take(position, axis), 0, 1), (left, left + wide, -tall / 2, tall / 2)
        shown = canvas.imshow(
            plane, scale.colours if scale else None, origin="lower", extent=extent, interpolation="nearest"
        )
        if scale:
            shown.set_clim(scale.low, scale.high)
        if outline is not None and (edge := outline[box].take(position, axis).T).any() and not edge.all():
            canvas.contour(edge, [0.5], colors="#ff5a4f", linewidths=0.9, origin="lower", extent=extent)
        # In the corners and well inside, so that no letter can be taken for the next slice's.
        for share, letter in zip((0.13, 0.87), "PA" if axis == 0 else "RL", strict=True):
            canvas.text(left + share * wide, -0.48 * tall, letter, color="#f4d03f", size=9, ha="center")
        left += 1.02 * wide
    reach = max(tall for _, tall in extents) / 2
    canvas.set(xlim=(0, left), ylim=(-reach, reach))
    canvas.set_axis_off()
    if scale:
        bar = figure.colorbar(shown, cax=figure.add_axes((0.932, 0.12, 0.008, 0.76)))
        bar.set_label(scale.label, color="white", size=8)
        bar.ax.tick_params(colors="white", labelsize=8)
    return figure
