"""What could pass for an effect: who lacks a tract, and what else differs between the people compared."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array
from dtidl_bids.derivatives.cohort import MAKING
from dtidl_bids.inputs.readings import read_column
from dtidl_bids.inputs.spreadsheets import few, plain_heading
from dtidl_bids.stats import balance
from dtidl_bids.stats.design import Column
from dtidl_bids.stats.profiles import known_mean
from dtidl_bids.study.joining import Study

IMBALANCE_P = 0.05
# A warning about a covariate's shape should be rare where a line will do.
MISFIT_P = 0.002
# By topic, the columns that tell of it. The first that the tables have is taken.
AMOUNTS = {"motion": ("mean_fd_restricted", "mean_fd", "motion"), "noise": ("raw_snr", "snr", "noise")}
KINDS: dict[str, tuple[str, ...]] = {name.removeprefix("scan_").replace("_", " "): (name,) for name in MAKING} | {
    "protocol": ("scan_protocol", "protocol"),
    "estimator": ("scan_estimator", "estimator"),
    "release": ("scan_release", "release", "version"),
}
# These have had their say in who is left out.
REVIEW_HEADINGS = ("rating", "comment", "reasons")


@dataclass(frozen=True, eq=False)
class Lack:
    """`scans` marks those that lack the tract. `p` is of its going with the tested column, and `p_fwe` Bonferroni's."""

    tract: str
    scans: Array
    p: float
    p_fwe: float


def lacking_tracts(study: Study, tested: Column) -> list[Lack]:
    starts = [span.start for span in study.places.spans.values()]
    seen = np.any([np.isfinite(values) for values in study.measures.values()], axis=0)
    lacking = ~np.logical_or.reduceat(seen, starts, axis=1)  # (scans, tracts)
    rows = _independent(study, tested)
    found = []
    for tract, scans in zip(study.places.spans, lacking.T, strict=True):
        if scans.any():
            lack = Column(tract, scans[rows].astype(int), ("has", "lacks"))
            p = balance.association(tested.at(rows), lack)
            found.append(Lack(tract, scans, p, min(p * lacking.any(axis=0).sum(), 1)))
    return found


def of_lacks(lacks: list[Lack], tested: Column) -> list[str]:
    warnings = []
    for lack in (lack for lack in lacks if lack.p_fwe < IMBALANCE_P):
        counts = [
            f"{lack.scans[tested.values == level].sum()} of {(tested.values == level).sum()} {label}"
            for level, label in enumerate(tested.levels)
        ]
        warnings.append(
            f"Who lacks {lack.tract} goes with {tested.name} ({', '.join(counts) or lack.scans.sum()}; corrected "
            f"p = {lack.p_fwe:.2g}). Its test is only of those who have it, and can miss the worst cases."
        )
    return warnings


def imbalances(study: Study, tested: Column) -> list[str]:
    warnings = []
    told = set()
    for topic, names in (AMOUNTS | KINDS).items():
        if not (name := next((name for name in names if any(study.cells(name))), None)) or name == tested.name:
            continue
        told.add(name)
        p, levels = _association(study, tested, name, categorical=topic in KINDS)
        if p < IMBALANCE_P:
            remedy = (
                "A covariate takes out only part of that" if name in study.columns else "That can pass for an effect"
            )
            warnings.append(f"The people compared differ in {topic} ({name}). {remedy}.")
        elif topic in KINDS and len(levels) > 1:
            warnings.append(f"The scans differ in {topic} ({_differences(levels)}), which can pass for an effect.")

    others = [name for name in study.listed if name not in (*study.columns, *told)]
    chances = {
        name: _association(study, tested, name)[0] for name in others if plain_heading(name) not in REVIEW_HEADINGS
    }
    if uneven := [f"{name} (p = {p:.2g})" for name, p in chances.items() if p < IMBALANCE_P]:
        warnings.append(
            f"Uneven over {tested.name}, and not in the model: {', '.join(uneven)}. "
            "Give as --covariates what could itself change the measures, such as a site or age."
        )
    return warnings


def _differences(levels: tuple[str, ...]) -> str:
    """A list of steps is long, and only those that differ are told."""
    parts = [level.split("; ") for level in levels]
    shared = set.intersection(*map(set, parts))
    return few(["; ".join(part for part in own if part not in shared) or "none of these" for own in parts])


def _association(study: Study, tested: Column, name: str, categorical: bool = False) -> tuple[float, tuple[str, ...]]:
    """Its p, and the column's levels. Free text goes with nothing."""
    with suppress(DataError):
        reading = read_column(name, study.cells(name), study.people, "categorical" if categorical else "auto")
        known = np.flatnonzero(reading.cells != "")
        rows = np.intersect1d(_independent(study, tested), known)
        return balance.association(tested.at(rows), reading.column(rows)), reading.column(known).levels
    return 1.0, ()


def _independent(study: Study, tested: Column) -> Array:
    """A scan a person; where the tested column changes between visits, a scan for each of their values."""
    return np.unique(np.column_stack([study.people.of_scan, tested.values]), axis=0, return_index=True)[1]


def misfits(study: Study, covariates: list[Column], others: list[Column], scans: Array) -> list[str]:
    """Of numbers whose effect on the scans' overall level is no line. `others` are in the model too, and `scans` are of
    one person each."""
    values = next(iter(study.measures.values()))[scans]
    level = known_mean(values - known_mean(values, axis=0), axis=1)
    scans, level = scans[np.isfinite(level)], level[np.isfinite(level)]
    warnings = []
    for column in (column for column in covariates if not column.levels and column.curve_terms == 1 and len(scans)):
        model = [other.at(scans) for other in (*covariates, *others)]
        as_curve, as_categories = balance.misfit(level, column.at(scans), model)
        if as_curve < MISFIT_P or as_categories < MISFIT_P:
            warnings.append(
                f"A line does not fit {column.name} (p = {min(as_curve, as_categories):.2g}), and what it leaves "
                f"can pass for an effect. Give --curved {column.name}, or for codes --categorical {column.name}."
            )
    return warnings
