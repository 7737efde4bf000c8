"""The results of a comparison, in sentences."""

import re
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from dtidl_bids.base.types import Array
from dtidl_bids.stats.design import Question, Step
from dtidl_bids.stats.groups import Corrected
from dtidl_bids.stats.profiles import Places, known_mean
from dtidl_bids.stats.searches import ALPHA, POWER, STRETCH, Finding
from dtidl_bids.study.analysis import GroupTest, ReferenceTest, Results

NO_PROOF = "That is no proof that there is no difference."
# By search, where it looked.
WHOLE_TRACT_SEARCHES = {
    "tract": "as a whole",
    "both sides": "as a whole, taken with the other side",
    "against other tracts": "as a whole, beside this person's other tracts",
    "against other side": "as a whole, beside the other side",
}


def in_words(measure: str) -> str:
    """
    >>> in_words("dti_fa"), in_words("dti_md_wlls_median"), in_words("volume"), in_words("dti_fa_asymmetry")
    ('FA', 'MD (wlls, median)', 'volume', 'The left-minus-right asymmetry of FA')
    """
    if measure.endswith("_asymmetry"):
        return f"The left-minus-right asymmetry of {in_words(measure.removesuffix('_asymmetry'))}"
    if not (match := re.fullmatch(r"(?:dti_)?(fa|md|ad|rd)(?:_(\w+))?", measure)):
        return measure
    return match[1].upper() + (f" ({match[2].replace('_', ', ')})" if match[2] else "")


def corrected(analysis: GroupTest, tests: Corrected) -> Array:
    """The p by which findings are told."""
    return tests.p_fdr if analysis.correction == "fdr" else tests.p_fwe


def of_tests(analysis: GroupTest, results: Results, places: Places) -> list[str]:
    """A sentence for each measure, contrast, tract and sign; the surest first."""
    findings = []
    for measure, contrasts in results.items():
        for question in analysis.questions:
            tests = contrasts[question.name]
            p = corrected(analysis, tests)
            signs = (p < ALPHA) * (np.sign(tests.t) if question.steps else 1)
            for peak, chosen in _by_tract_and_sign(places, signs, tests.F):
                words = (
                    f"{in_words(measure)} {_claim(analysis, question, signs[peak])} in {_where(places, chosen, peak)}"
                )
                figures = [
                    _size(question, tests, peak),
                    f"{'FDR-' * (analysis.correction == 'fdr')}corrected p = {p[peak]:.2g}",
                ]
                if len(results) > 1 and analysis.correction != "fdr":
                    figures.append(f"over all {len(results)} measures, {tests.p_fwe_all[peak]:.2g}")
                findings.append((p[peak], tests.p[peak], f"{words} ({'; '.join(figures)})."))
    return [words for _, _, words in sorted(findings)]


def _claim(analysis: GroupTest, question: Question, sign: float) -> str:
    if not question.steps:
        names = [column.name for column in analysis.asked]
        return f"varies with {names[0]}" + (f" in a way that depends on {names[1]}" if len(names) == 2 else "")
    side = _side(sign)
    first, *rest = sorted(question.steps, key=lambda step: not step.levels)
    if not rest:
        return f"is {side} {_condition(first)}"
    change = (
        f"change from {_levels(rest[0])[0]} to {_levels(rest[0])[1]}"
        if rest[0].levels
        else f"slope over {rest[0].name}"
    )
    return f"has a {side} {change} {_condition(first)}"


def _levels(step: Step) -> list[str]:
    return [step.column.levels[level] for level in step.levels]


def _condition(step: Step) -> str:
    return "in {1} than in {0}".format(*_levels(step)) if step.levels else f"where {step.name} is higher"


def _size(question: Question, tests: Corrected, place: int) -> str:
    if not question.steps:
        return f"omnibus F = {tests.F[place]:.3g}"
    units = "".join(f" a unit of {step.name}" for step in question.steps if not step.levels)
    return f"{tests.effect[place]:+.3g}{units}, 95% interval {tests.ci_low[place]:.3g} to {tests.ci_high[place]:.3g}"


def _side(sign: float) -> str:
    return "lower" if sign < 0 else "higher"


def _by_tract_and_sign(places: Places, signs: Array, sizes: Array) -> Iterator[tuple[int, Array]]:
    """The place of the largest, and all places."""
    for tract in dict.fromkeys(places.tracts[np.abs(signs) == 1]):
        span = places.spans[tract]
        for sign in (-1, 1):
            if len(chosen := span.start + np.flatnonzero(signs[span] == sign)):
                yield int(chosen[sizes[chosen].argmax()]), chosen


def _where(places: Places, chosen: Array, peak: int) -> str:
    tract = str(places.tracts[peak])
    span = places.spans[tract]
    if span.stop - span.start == 1:
        return tract
    if len(chosen) == 1:
        return f"{tract} at node {places.nodes[peak]}"
    runs = ndimage.find_objects(ndimage.label(np.isin(np.arange(span.start, span.stop), chosen))[0])
    spans = [" to ".join(map(str, dict.fromkeys(places.nodes[span][run][[0, -1]]))) for run in runs]
    return f"{tract} at nodes {', '.join(spans)}, most at {places.nodes[peak]}"


def of_deviations(analysis: ReferenceTest) -> list[str]:
    """A count, and then for each scan and flagged tract a sentence on its stretches and one on the whole."""
    told: dict[tuple[int, str, bool], list[Finding]] = {}
    for finding in analysis.found.findings:
        tract = str(analysis.study.places.tracts[finding.places[0]])
        told.setdefault((finding.scan, tract, finding.search.along), []).append(finding)
    flagged = len({scan for scan, _, _ in told})
    others = int((~analysis.reference).sum())
    count = f"{flagged} of {others} depart from the reference after correction."
    if not told:
        return [f"{count} {NO_PROOF}"]
    chance = f" By chance alone, about {ALPHA * others:.0f} would." if ALPHA * others >= 1 else ""
    return [count + chance, *(_departure(analysis, told[key]) for key in sorted(told))]


def _departure(analysis: ReferenceTest, findings: list[Finding]) -> str:
    places = analysis.study.places
    surest = min(findings, key=lambda finding: finding.p)
    signs = {name: sign for finding in findings for name, sign in finding.signs.items()} | surest.signs
    alike = [finding for finding in findings if finding.signs.items() <= signs.items()]
    chosen = np.unique(np.concatenate([finding.places for finding in alike]))
    z = {name: analysis.found.z[name][surest.scan, chosen] for name in signs}
    if surest.search.along:
        strength = np.nan_to_num(known_mean(np.array([z[name] * signs[name] for name in signs]), axis=0))
        peak = int(strength.argmax())
        where = _where(places, chosen, chosen[peak])
        sizes = {name: z[name][peak] for name in signs}
    else:
        whole = (
            f" {WHOLE_TRACT_SEARCHES[surest.search.name]}"
            if places.are_profiles or surest.search.name != "tract"
            else ""
        )
        where = f"{places.tracts[chosen[0]]}{whole}"
        sizes = {name: known_mean(z[name], axis=0) for name in signs}
    # A sum of two measures can pass while one of them leans the other way.
    sizes = {name: size for name, size in sizes.items() if size * signs[name] > 0} or sizes
    claims = " and ".join(f"{in_words(name)} is {_side(signs[name])}" for name in sizes)
    scores = ", ".join(f"{size:.1f}" for size in sizes.values())
    kind = "z" if surest.search.along or not places.are_profiles else "mean z of its nodes"
    name = analysis.study.scans[surest.scan].name
    return f"{name}: {claims} than in the reference in {where} ({kind} = {scores}; corrected p = {surest.p:.2g})."


def sensitivity(analysis: ReferenceTest) -> list[str]:
    """How large a change this reference could have found: an opening, and then a line for each kind."""
    places = {
        "stretch": f"over {3 * STRETCH:.0%} of a tract's length",
        "tract": "in a whole tract, whatever the others do",
        "both sides": "in a whole tract on both sides",
        "against other tracts": "in one whole tract alone",
        "any": "in a whole tract",
    }
    sentences = []
    for search, changes in analysis.found.detectable.items():
        if search == "any":
            sizes = "; ".join(f"{in_words(name)} by {change:.2g}" for name, change in changes.items() if change > 0)
            sentences.append(f"a change {places[search]}, either way: {sizes}")
        elif search in places:
            sizes = " with ".join(
                f"{in_words(name)} {abs(change):.0%} {_side(change)}" for name, change in changes.items()
            )
            sentences.append(f"{sizes}, {places[search]}")
    opening = f"In a typical tract, this reference finds these {POWER:.0%} of the time, and smaller changes less often"
    return [f"{opening}:", *sentences] if sentences else []
