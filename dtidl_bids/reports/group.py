"""The cohort's page."""

from collections import Counter

from dtidl_bids.base.types import Json
from dtidl_bids.derivatives.ratings import RATINGS_VERSION
from dtidl_bids.qc import metrics
from dtidl_bids.qc.cohort import differences
from dtidl_bids.reports.figures import embedded
from dtidl_bids.reports.pages import render

# Metric: the heading of its column in the table.
TABLE_COLUMNS = {
    "raw_snr": "SNR",
    "mean_fd_restricted": "motion (mm)",
    "dropped_slices_percent": "dropouts (%)",
    "raw_neighbor_corr": "NDC",
    "white_matter_fa": "WM FA",
    "median_md": "MD",
    "mni_white_matter_corr": "MNI fit",
    "tracts_found": "tracts",
}


def group_report(dataset: str, rows: list[Json], records: list[Json], profiles: Json, selection: str = "") -> str:
    """`rows` hold each scan's name, subject, status, reasons, metrics, thumbnail, participant and review."""
    scans = [row | {"thumbnail": row["thumbnail"] and embedded(row["thumbnail"])} for row in rows]
    varying = [
        name
        for name in metrics.DESCRIPTIONS
        if len({row["metrics"].get(name) for row in rows} - {None}) > (len(rows) > 1)
    ]
    data = {
        "dataset": dataset,
        "scans": scans,
        "columns": [
            [name, heading] for name, heading in TABLE_COLUMNS.items() if any(name in row["metrics"] for row in rows)
        ],
        "plots": [
            [name, *metrics.DESCRIPTIONS[name]] for name in varying if not name.startswith(("raw_dim", "raw_vox"))
        ],
        "profiles": profiles,
        "ratingsVersion": RATINGS_VERSION,
    }
    troubled = [row for row in rows if row["status"] in ("error", "missing")]
    counts = Counter(row["status"] for row in rows)
    return render(
        "group.html",
        dataset=dataset,
        data=data,
        counts=counts,
        troubled=troubled,
        differences=differences(records),
        selection=selection,
    )
