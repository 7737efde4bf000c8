"""A subject's report: one HTML file that needs nothing else."""

from dtidl_bids.base.types import Json
from dtidl_bids.derivatives.records import Record
from dtidl_bids.derivatives.results import Results
from dtidl_bids.qc import metrics
from dtidl_bids.qc.verdict import judge
from dtidl_bids.reports import viewer
from dtidl_bids.reports.figures import COLOUR_GAIN, data_uri, shrunk_to
from dtidl_bids.reports.methods import Methods
from dtidl_bids.reports.mosaic import mosaic
from dtidl_bids.reports.pages import render
from dtidl_bids.reports.plots import scheme_plot

# The numbers on top: metric, label and format.
HEADLINES = (
    ("raw_snr", "b0 SNR", "{:.0f}"),
    ("mean_fd_restricted", "motion a volume", "{:.2f} mm"),
    ("dropped_slices", "dropped slices", "{:.0f}"),
    ("held_out_ratio", "held-out error / WLLS", "{:.2f}"),
    ("median_fa_uncertainty", "FA uncertainty", "± {:.2f}"),
    ("tracts_found", "tracts found", "{:.0f}"),
    ("tracts_interrupted", "tracts interrupted", "{:.0f}"),
)
MAX_BYTES = 14_500_000
# Those of the plan's methods whose names say too little.
METHOD_WORDS = {
    "builtin": "built-in",
    "mppca": "MP-PCA",
    "kellner": "sub-voxel shifts",
    "coherence": "fibre coherence",
    "anat": "from the T1w",
    "wlls": "weighted least squares",
    "dodti": "DoDTI",
    "flexdti": "FlexDTI",
    "transformer": "Transformer-DTI",
    "superdti": "SuperDTI",
    "medn": "MEDN",
    "guided": "guided tracking",
    "tensor": "tensor tracking",
    "csd": "tracking by spherical deconvolution",
}


def scan_view(record: Record, results: Results | None, methods: Methods | None, blocks: list[Json], scans: int) -> Json:
    """What the page shows of one scan. One that failed has only its record. `scans` share the page."""
    found = record.metrics
    view = record.facts() | {
        "verdict": judge(found, record.error, record.doubts, record.faults),
        "headlines": [(label, form.format(found[name])) for name, label, form in HEADLINES if name in found],
        "methods": methods,
        "blocks": blocks,
    }
    if results:
        view["overview"], view["packed"] = _overview(results), viewer.packed_maps(results, scans)
        view["scheme"] = data_uri(scheme_plot(results.gradients()))
    return view


def subject_report(label: str, views: list[Json]) -> str:
    script = viewer.script() if any("packed" in view for view in views) else None
    shared = {"descriptions": metrics.DESCRIPTIONS, "method_words": METHOD_WORDS, "niivue": script}
    return shrunk_to(MAX_BYTES, render("subject.html", label=label, scans=views, **shared))


def _overview(results: Results) -> str | None:
    for method in results.record.estimates:
        if (colour := results.map("colfa", method)) is not None:
            return data_uri(mosaic((colour * COLOUR_GAIN).clip(0, 1), results.mask, results.voxel_sizes, None))
    return None
