"""A subject's report: one HTML file that needs nothing else."""

from dtidl_bids.base.types import Json
from dtidl_bids.derivatives.records import Record
from dtidl_bids.derivatives.results import Results
from dtidl_bids.qc import metrics
from dtidl_bids.qc.verdict import judge
from dtidl_bids.reports.figures import COLOUR_GAIN, data_uri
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
)


def scan_view(record: Record, results: Results | None, methods: Methods | None, blocks: list[Json]) -> Json:
    """What the page shows of one scan. One that failed has only its record."""
    found = record.metrics
    view = record.facts() | {
        "verdict": judge(found, record.error, record.doubts, record.faults),
        "headlines": [(label, form.format(found[name])) for name, label, form in HEADLINES if name in found],
        "methods": methods,
        "blocks": blocks,
    }
    return view | (
        {"overview": _overview(results), "scheme": data_uri(scheme_plot(results.gradients()))} if results else {}
    )


def subject_report(label: str, views: list[Json]) -> str:
    return render("subject.html", label=label, scans=views, descriptions=metrics.DESCRIPTIONS)


def _overview(results: Results) -> str | None:
    for method in results.record.estimates:
        if (colour := results.map("colfa", method)) is not None:
            return data_uri(mosaic((colour * COLOUR_GAIN).clip(0, 1), results.mask, results.voxel_sizes, None))
    return None
