"""The profiles on the page of a comparison."""

import numpy as np
from scipy import special

from dtidl_bids.base.types import Array, Json
from dtidl_bids.reports.curves import Curve, panel
from dtidl_bids.reports.findings import corrected, in_words
from dtidl_bids.stats.design import Column
from dtidl_bids.stats.profiles import Places
from dtidl_bids.stats.searches import ALPHA
from dtidl_bids.stats.visits import People
from dtidl_bids.study.analysis import GroupTest, ReferenceTest

# More would make a page too large to open. Measures with findings go first.
MAX_MEASURES = 24
# So few people are all drawn against a reference, flagged or not.
FEW_PEOPLE = 3
MAX_LINES = 30


def of_tests(analysis: GroupTest) -> Json:
    """Groups' means where those show the effect. An interaction or a change within people is shown by its estimate."""
    study = analysis.study
    hits = {
        measure: np.any([corrected(analysis, tests) < ALPHA for tests in contrasts.values()], axis=0)
        for measure, contrasts in analysis.of_places.items()
    }
    singles = [question.name for question in analysis.questions if question.steps]
    if singles and (len(analysis.asked) == 2 or study.people.vary_in(analysis.grouping.values)):
        legend = singles
        caption = (
            "Lines are the tested effects and bands their 95% intervals, allowing for the covariates. Dashes are zero."
        )
        curves = {name: [_effect(analysis, name, one, n) for n, one in enumerate(singles)] for name in _drawn(hits)}
    else:
        split = _split(analysis.grouping)
        legend = list(split.levels)
        caption = "Lines are means over people and bands their 95% intervals, before any allowance for covariates."
        curves = {
            name: [
                _band(_by_person(study.measures[name], study.people, split.values == n), n) for n in range(len(legend))
            ]
            for name in _drawn(hits)
        }
    sections = [_section(name, study.places, curves[name], hits[name], zero=legend is singles) for name in curves]
    return {"sections": sections, "legend": legend, "caption": caption + _omitted(hits)}


def of_deviations(analysis: ReferenceTest) -> Json:
    study = analysis.study
    others = np.flatnonzero(~analysis.reference)
    flagged = {name: p[others] < ALPHA for name, p in analysis.found.p_fwe.items()}
    sections = []
    for name in _drawn(flagged):
        values = study.measures[name]
        usual = _band(values[analysis.reference], 0, of_people=True)
        panels = []
        for tract, span in study.places.spans.items():
            shown = others[flagged[name][:, span].any(axis=1) | (len(others) <= FEW_PEOPLE)]
            lines = [Curve(values[scan, span], 1, study.scans[scan].name) for scan in shown[:MAX_LINES]]
            title = tract + f" ({MAX_LINES} of {len(shown)} drawn)" * (len(shown) > MAX_LINES)
            marked = np.asarray(flagged[name][:, span].any(axis=0))
            panels.append(panel(title, study.places.nodes[span], [usual.at(span), *lines], marked))
        sections.append({"name": in_words(name), "panels": panels, "found": bool(flagged[name].any())})
    return {
        "sections": sections,
        "legend": [f"{analysis.label} (n = {analysis.reference.sum()})", "a person (point at the line for the name)"],
        "caption": "The band is where 95% of people like the reference lie, before any allowance for covariates."
        + _omitted(flagged),
    }


def _drawn(hits: dict[str, Array]) -> list[str]:
    chosen = sorted(hits, key=lambda name: not hits[name].any())[:MAX_MEASURES]
    return [name for name in hits if name in chosen]


def _omitted(hits: dict[str, Array]) -> str:
    return f" Only {MAX_MEASURES} of the {len(hits)} measures are drawn." * (len(hits) > MAX_MEASURES)


def _section(measure: str, places: Places, curves: list[Curve], hits: Array, zero: bool) -> Json:
    panels = [
        panel(tract, places.nodes[span], [curve.at(span) for curve in curves], hits[span], zero=zero)
        for tract, span in places.spans.items()
    ]
    return {"name": in_words(measure), "panels": panels, "found": bool(hits.any())}


def _split(column: Column) -> Column:
    """A number is cut at its median."""
    if column.levels:
        return column
    middle = np.median(column.values)
    upper = column.values > middle if (column.values > middle).any() else column.values == middle
    labels = (
        f"{column.name} up to {column.values[~upper].max():g}",
        f"{column.name} from {column.values[upper].min():g}",
    )
    return Column(column.name, upper.astype(int), labels)


def _effect(analysis: GroupTest, measure: str, contrast: str, colour: int) -> Curve:
    tests = analysis.of_places[measure][contrast]
    return Curve(tests.effect, colour, contrast, tests.ci_high - tests.effect)


def _by_person(values: Array, people: People, scans: Array) -> Array:
    """(people, places): each one's mean over these scans."""
    own = People.named(people.of_scan[scans].tolist())
    values = values[scans].T
    with np.errstate(invalid="ignore"):
        return (own.sums(np.nan_to_num(values)) / own.sums(np.isfinite(values).astype(np.int32))).T


def _band(values: Array, colour: int, of_people: bool = False) -> Curve:
    known = np.ma.masked_invalid(values)
    count = known.count(axis=0).clip(1)
    error = known.std(axis=0).filled(np.nan) * np.sqrt((1 + of_people * count) / (count - 1).clip(1))
    return Curve(known.mean(axis=0).filled(np.nan), colour, reach=special.stdtrit(count - 1, 0.975) * error)
