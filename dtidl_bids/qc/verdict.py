"""Pass, check or fail, with the reasons in plain words: by fixed limits, and against the rest of a cohort."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dtidl_bids.base.types import Array
from dtidl_bids.qc.metrics import Metrics
from dtidl_bids.registration.nonlinear import MIN_CORRELATION, MIN_DICE

LEVELS = ("pass", "check", "fail")
OUTLIER_Z = 3.5
MIN_COHORT = 5


@dataclass(frozen=True)
class Limit:
    """The bad side is above, or below if `low`. `step` is the least gap to a cohort's median that matters."""

    metric: str
    words: str
    check: float | None
    fail: float | None = None
    low: bool = False
    step: float | None = None
    factor: float = 1.0

    def beyond(self, value: float, limit: float | None) -> bool:
        return limit is not None and (value < limit if self.low else value > limit)

    def say(self, value: float) -> str:
        return self.words.format(value * self.factor)


LIMITS = (
    Limit(
        "bvec_mismatch", "Gradient table: it does not fit the anatomy, so directions and tracts are wrong", None, 0.5
    ),
    Limit("mean_fd_restricted", "Motion: the head moved {:.1f} mm a volume on average", 1.2, 3.0, step=0.7),
    Limit(
        "max_rotation",
        "Motion: the head turned by up to {:.1f}°",
        np.radians(4),
        step=np.radians(2.5),
        factor=180 / np.pi,
    ),
    Limit("dropped_slices_percent", "Dropouts: {:.1f}% of slices lost signal", 2.0, 10.0, step=1.2),
    Limit("unreplaced_slices", "Dropouts: {:.0f} slices lost signal and could not be replaced", 0.5),
    Limit("raw_snr", "Noise: the b0 signal is only {:.1f} times the noise", 9.0, 5.0, low=True, step=8.0),
    Limit(
        "raw_neighbor_corr", "Consistency: neighbouring directions correlate by only {:.2f}", 0.4, low=True, step=0.15
    ),
    Limit(
        "mni_dice_distance",
        "Registration: the brain's Dice distance to the template is {:.2f}",
        1 - MIN_DICE,
        step=0.05,
    ),
    Limit(
        "mni_white_matter_corr",
        "Registration: white matter correlates with the template's by {:.2f}",
        MIN_CORRELATION,
        low=True,
        step=0.12,
    ),
    Limit("signal_lost", "Signal: {:.0f} ml of the brain have none, or lie outside the mask", 8.0),
    Limit("anat_correlation", "T1w: its detail correlates with the scan's by {:.2f}", None, low=True, step=0.15),
    Limit("tracts_missing", "Tracts: {:.0f} in the field of view were not found", 6.5, step=5),
    Limit("median_md", "Diffusivity: the median MD is {:.2f} µm²/ms", 2.0, step=0.35),
)


@dataclass(frozen=True)
class Verdict:
    level: str
    reasons: list[str]


def judge(metrics: Metrics, error: str | None, doubts: Sequence[str], faults: Sequence[str] = ()) -> Verdict:
    """Whatever the numbers say, `doubts` call for a look, and `faults` fail the scan."""
    if error:
        return Verdict("fail", [error])
    found = [(2, fault) for fault in faults] + [(1, doubt) for doubt in doubts]
    for limit in LIMITS:
        value = metrics.get(limit.metric, np.nan)
        if level := 2 if limit.beyond(value, limit.fail) else int(limit.beyond(value, limit.check)):
            found.append((level, f"{limit.say(value)}."))
    found.sort(key=lambda item: -item[0])
    return Verdict(LEVELS[found[0][0] if found else 0], [words for _, words in found])


def outliers(cohort: list[Metrics]) -> list[dict[str, str]]:
    """For each scan, by metric: why it stands out on the bad side, by the median and its absolute deviation."""
    flags: list[dict[str, str]] = [{} for _ in cohort]
    for limit in LIMITS:
        values: Array = np.array([metrics.get(limit.metric, np.nan) for metrics in cohort])
        if limit.step is None or np.isfinite(values).sum() < MIN_COHORT:
            continue
        median = float(np.nanmedian(values))
        gap = max(OUTLIER_Z * 1.4826 * float(np.nanmedian(np.abs(values - median))), limit.step)
        for number in np.flatnonzero((median - values if limit.low else values - median) > gap):
            flags[number][limit.metric] = (
                f"{limit.say(values[number])}; the cohort's median is {median * limit.factor:.2g}."
            )
    return flags
