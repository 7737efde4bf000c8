"""A scan's maps in its report: as rows of slices, and packed for NiiVue, which nilearn ships."""

import base64
import gzip
from collections.abc import Iterator
from dataclasses import dataclass

import nibabel as nib
import numpy as np

from dtidl_bids.base.errors import MissingProgramError
from dtidl_bids.base.loading import file_of
from dtidl_bids.base.types import Array, Json
from dtidl_bids.compute.tiling import bounding_box
from dtidl_bids.derivatives.results import Results
from dtidl_bids.reports.blocks import heading, note, picture
from dtidl_bids.reports.figures import COLOUR_GAIN, as_jpeg
from dtidl_bids.reports.mosaic import Scale, mosaic

# Bytes before packing, for all scans of a page. Over that, the viewer gets every second voxel, or fewer.
PAGE_VALUES = 4_500_000
UNITS = "µm²/ms"
RGB = np.dtype([(channel, "u1") for channel in "RGB"])


@dataclass(frozen=True)
class Kind:
    """One with no scale is RGB."""

    title: str
    factor: float
    scale: Scale | None
    in_rows: bool = True


MAPS = {
    "fa": Kind("FA", 1, Scale(0, 1, "")),
    "colfa": Kind("Colour FA", COLOUR_GAIN, None),
    "md": Kind("MD", 1000, Scale(0, 3, UNITS)),
    "ad": Kind("AD", 1000, Scale(0, 3, UNITS), in_rows=False),
    "rd": Kind("RD", 1000, Scale(0, 3, UNITS), in_rows=False),
    "fauncertainty": Kind("FA uncertainty (90%)", 1, Scale(0, 0.25, "± FA", "inferno")),
    "icvf": Kind("Intra-cellular fraction", 1, Scale(0, 1, "")),
    "isovf": Kind("Free-water fraction", 1, Scale(0, 1, "")),
    "odi": Kind("Orientation dispersion", 1, Scale(0, 1, "")),
    "rmse": Kind("Residual", 1, Scale(0, 0.15, "S / S0", "inferno")),
}


def map_section(results: Results, title: str, model: str, method: str) -> Iterator[Json]:
    details = results.record.estimates[method]
    yield heading(f"{title} by {method}")
    yield note(f"From {details['Volumes']} volumes at b = {', '.join(map(str, details['BValues']))} s/mm².")
    for name, kind in MAPS.items():
        if kind.in_rows and (volume := results.map(name, method, model)) is not None:
            shown = volume * kind.factor if kind.scale else (volume * kind.factor).clip(0, 1)
            yield picture(kind.title, as_jpeg(mosaic(shown, results.mask, results.voxel_sizes, kind.scale)))


def script() -> str | None:
    """NiiVue, if this nilearn has it."""
    try:
        return file_of("nilearn", "niivue.umd.js").read_text("utf-8")
    except MissingProgramError:
        return None


def packed_maps(results: Results, scans: int) -> Json:
    """Each map in 256 levels, and the T1w's brain if there is one. `scans` share the page."""
    box, volumes = bounding_box(results.mask, 2), dict[str, tuple[Array, Scale | None]]()
    for method in results.record.estimates:
        for name, kind in MAPS.items():
            for model in ("tensor", "noddi"):
                if (volume := results.map(name, method, model)) is not None:
                    volumes[f"{kind.title} by {method}"] = volume[box] * kind.factor, kind.scale
    for title, ending in (("b0", "dwiref"), ("T1w", "desc-brain_T1w")):
        if (volume := results.volume(ending)) is not None:
            top = max(float(np.percentile(volume[results.mask], 99)), 1e-9)
            volumes[title] = (volume * results.mask)[box] / top, Scale(0, 1, "of the brightest")
    values = sum(np.count_nonzero(volume) for volume, _ in volumes.values())
    step = max(int(np.ceil((values * scans / PAGE_VALUES) ** (1 / 3))), 1)
    affine = results.affine @ nib.affines.from_matvec(step * np.eye(3), [part.start for part in box])
    maps = [
        {"title": title, "scale": scale and vars(scale), "data": _pack(volume[::step, ::step, ::step], scale, affine)}
        for title, (volume, scale) in volumes.items()
    ]
    return {"maps": maps, "step": step}


def _pack(volume: Array, scale: Scale | None, affine: Array) -> str:
    top = scale.high if scale else 1
    levels = np.ascontiguousarray(np.rint(255 * (volume / top).clip(0, 1)), dtype=np.uint8)
    image = nib.Nifti1Image(levels if scale else levels.view(RGB)[..., 0], affine)
    if scale:
        image.header.set_slope_inter(top / 255, 0)
    return base64.b64encode(gzip.compress(image.to_bytes(), 1, mtime=0)).decode()
