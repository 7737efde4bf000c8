"""A subject's report: one HTML file that needs nothing else."""

import numpy as np

from dtidl_bids.core.types import Json
from dtidl_bids.qc import methods, metrics
from dtidl_bids.qc.figures import COLOUR_GAIN, data_uri, embedded
from dtidl_bids.qc.mosaic import Scale, mosaic
from dtidl_bids.qc.pages import render
from dtidl_bids.qc.plots import motion_plot, scheme_plot
from dtidl_bids.qc.results import Images, Motion, Results, Tracts
from dtidl_bids.qc.tracts import profile_plot, tract_gallery
from dtidl_bids.qc.verdict import judge
from dtidl_bids.qc.viewer import slice_viewer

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
# The numbers on top: metric, label and format.
HEADLINES = (
    ("raw_snr", "b0 SNR", "{:.0f}"),
    ("mean_fd_restricted", "motion a volume", "{:.2f} mm"),
    ("dropped_slices", "dropped slices", "{:.0f}"),
    ("held_out_ratio", "held-out error / WLLS", "{:.2f}"),
    ("median_fa_uncertainty", "FA uncertainty", "± {:.2f}"),
    ("tracts_found", "tracts found", "{:.0f}"),
)


def subject_report(label: str, scans: list[Results]) -> str:
    views = [scan.record | _summary(scan.record) | _sections(scan) for scan in scans]
    return render("subject.html", label=label, scans=views, descriptions=metrics.DESCRIPTIONS)


def _summary(record: Json) -> Json:
    found = record["metrics"]
    return {
        "verdict": judge(found, record["error"], record["doubts"]),
        "headlines": [(label, form.format(found[name])) for name, label, form in HEADLINES if name in found],
        "methods": None if record["error"] else methods.describe(record),
    }


def _sections(scan: Results) -> Json:
    images = scan.images
    if images is None:
        return {"pictures": None}
    colour = next((maps["colfa"] for maps in images.maps.values() if "colfa" in maps), None)
    overview = (
        None if colour is None else mosaic((colour * COLOUR_GAIN).clip(0, 1), images.mask, images.voxel_sizes, None)
    )
    return {
        "pictures": {name: embedded(content) for name, content in scan.figures.items()},
        "overview": overview and data_uri(overview),
        "scheme": scan.gradients and data_uri(scheme_plot(scan.gradients)),
        "viewers": {method: _viewer(images, method) for method in images.maps},
        "mask": _mask_figure(images),
        "field": _field_figure(images),
        "motion": scan.motion and _motion_figure(scan.motion),
        "tracts": scan.tracts and _tract_section(scan.tracts, images),
    }


def _viewer(images: Images, method: str) -> Json:
    shown = {MAPS[name][0]: (volume * MAPS[name][1], MAPS[name][2]) for name, volume in images.maps[method].items()}
    return slice_viewer(shown, images.mask, images.voxel_sizes)


def _mask_figure(images: Images) -> str:
    scale = Scale(0, float(np.percentile(images.reference[images.mask], 95)), "b0 signal")
    return data_uri(mosaic(images.reference, images.mask, images.voxel_sizes, scale, outline=images.mask))


def _field_figure(images: Images) -> str | None:
    if images.field_hz is None:
        return None
    reach = max(float(np.percentile(np.abs(images.field_hz[images.mask]), 99.5)), 1.0)
    scale = Scale(-reach, reach, "Hz", "RdBu_r")
    return data_uri(mosaic(np.where(images.mask, images.field_hz, np.nan), images.mask, images.voxel_sizes, scale))


def _motion_figure(motion: Motion) -> str:
    return data_uri(motion_plot(motion.parameters, motion.displacement, motion.run_starts, motion.dropped))


def _tract_section(tracts: Tracts, images: Images) -> Json:
    figures = {}
    if tracts.streamlines:
        figures["Streamlines, coloured by direction"] = tract_gallery(tracts.streamlines, images.mask, images.affine)
        figures["FA along each tract"] = profile_plot(tracts.fa_profiles, "FA")
    return {"summary": tracts.summary, "figures": {caption: data_uri(figure) for caption, figure in figures.items()}}
