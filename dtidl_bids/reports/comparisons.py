"""Pictures that need a scan's intermediate results, and so are drawn while it is processed."""

import io
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage

from dtidl_bids.base.types import Array
from dtidl_bids.compute.tiling import bounding_box
from dtidl_bids.core.scan import Scan
from dtidl_bids.reports.figures import COLOUR_GAIN, as_jpeg
from dtidl_bids.reports.mosaic import Scale

PANEL_INCHES = 2.75
THUMBNAIL_PIXELS = 72


@dataclass(frozen=True, eq=False)
class Cut:
    """The axial slice that stands for a scan."""

    box: tuple[slice, ...]
    position: int
    aspect: float

    @classmethod
    def of(cls, mask: Array, voxel_sizes: Array, share: float = 0.5) -> "Cut":
        position = int(np.quantile(np.nonzero(mask)[2], share, method="nearest"))
        return cls(bounding_box(mask, round(12 / voxel_sizes[0]))[:2], position, voxel_sizes[1] / voxel_sizes[0])

    def __call__(self, volume: Array) -> Array:
        return np.swapaxes(volume[self.box[0], self.box[1], self.position], 0, 1).copy()


@dataclass(frozen=True, eq=False)
class Look:
    """A series in four small pictures."""

    aspect: float
    b0: Array
    low_b0: Array
    weighted: Array
    spread: Array

    @classmethod
    def of(cls, scan: Scan, mask: Array) -> "Look":
        # Distortion is worst low in the brain.
        cut, low = Cut.of(mask, scan.voxel_sizes), Cut.of(mask, scan.voxel_sizes, 0.22)
        first, shells = int(scan.gradients.is_b0.argmax()), scan.gradients.shells()
        shell = cut(scan.data)[..., shells[0] if shells else [first]]
        return cls(cut.aspect, cut(scan.data[..., first]), low(scan.data[..., first]), shell[..., 0], shell.std(axis=2))


def _strip(panels: dict[str, tuple[Array, Scale]], aspect: float) -> bytes:
    rows, columns = next(iter(panels.values()))[0].shape
    figure = Figure(
        figsize=(4 * PANEL_INCHES, 0.35 + 0.8 * PANEL_INCHES * min(rows / columns * aspect, 1.5)),
        facecolor="black",
        layout="constrained",
    )
    for axis, (title, (image, scale)) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        shown = axis.imshow(image, scale.colours, vmin=scale.low, vmax=scale.high, origin="lower", aspect=aspect)
        # Without `y`, matplotlib lays out the hidden ticks to find the title's place.
        axis.set_title(title, color="white", size=10, y=1)
        for x, letter in ((0.06, "R"), (0.88, "L")):
            axis.text(x, 0.03, letter, color="#f4d03f", size=9, transform=axis.transAxes)
        axis.set_axis_off()
        if scale.label:
            bar = figure.colorbar(shown, cax=axis.inset_axes((1.03, 0.1, 0.035, 0.8)))
            bar.set_label(scale.label, color="white", size=8)
            bar.ax.tick_params(colors="white", labelsize=8)
    return as_jpeg(figure)


def before_and_after(before: Array, after: Array, aspect: float, third: str = "removed") -> bytes:
    top, reach = (max(float(np.percentile(np.abs(image), 99)), 1e-6) for image in (before, before - after))
    grey = Scale(0, top, "")
    return _strip(
        {"before": (before, grey), "after": (after, grey), third: (before - after, Scale(-reach, reach, "signal"))},
        aspect,
    )


def beside_wlls(method: str, fa: Array, plain: Array, uncertainty: Array | None, cut: Cut) -> bytes:
    panels = {"WLLS": (cut(plain), Scale(0, 1, "")), method: (cut(fa), Scale(0, 1, "FA"))}
    # Voxel by voxel, the difference is only the noise of WLLS.
    brain = cut(fa) > 0
    local, share = (ndimage.gaussian_filter(cut(part), 1.5) for part in (fa - plain, (fa > 0) * 1.0))
    difference = np.where(brain, local / share.clip(1e-6), np.nan)
    panels["difference, smoothed"] = difference, Scale(-0.25, 0.25, f"FA: red where {method} is higher", "RdBu_r")
    if uncertainty is not None:
        panels["uncertainty (90%)"] = cut(uncertainty), Scale(0, 0.25, "± FA", "inferno")
    return _strip(panels, cut.aspect)


def thumbnail(colour_fa: Array, cut: Cut) -> bytes:
    image = Image.fromarray((cut(colour_fa)[::-1] * COLOUR_GAIN * 255).clip(0, 255).astype(np.uint8))
    width, buffer = round(THUMBNAIL_PIXELS * image.width / image.height / cut.aspect), io.BytesIO()
    image.resize((max(width, 1), THUMBNAIL_PIXELS), Image.Resampling.LANCZOS).save(
        buffer, "JPEG", quality=85, subsampling=0
    )
    return buffer.getvalue()
