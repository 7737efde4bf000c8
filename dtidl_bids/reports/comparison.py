"""The page of `dtidl compare`: the findings in words, each tract's profiles, and the methods."""

import re
from collections.abc import Iterator

import numpy as np
from scipy import ndimage, special

from dtidl_bids.base.types import Array, Json
from dtidl_bids.derivatives.study import Study
from dtidl_bids.reports import methods
from dtidl_bids.reports.curves import Curve, panel
from dtidl_bids.reports.pages import render
from dtidl_bids.stats.design import Column
from dtidl_bids.stats.groups import PERMUTATIONS, Tests
from dtidl_bids.version import __version__

ALPHA = 0.05
NO_PROOF = "That is no proof that there is no difference."


def page(content: Json, notes: list[str], command: str) -> str:
    described = methods.cite(f"Statistics were worked out with dtidl-bids {__version__}. {content['methods']}")
    return render("compare.html", **content | {"methods": described}, notes=notes, command=command)


def of_tests(study: Study, tested: Column, covariates: list[Column], found: dict[str, Tests]) -> Json:
    if tested.levels:
        upper, labels = tested.values == 1, list(tested.levels)
        way, unit = f"in {labels[1]} than in {labels[0]}", ""
    else:
        middle = np.median(tested.values)
        upper = tested.values > middle if (tested.values > middle).any() else tested.values == middle
        labels = [
            f"{tested.name} up to {tested.values[~upper].max():g}",
            f"{tested.name} from {tested.values[upper].min():g}",
        ]
        way, unit = f"where {tested.name} is higher", f" a unit of {tested.name}"
    findings, sections = [], []
    for name, tests in found.items():
        hits, values = tests.p_fwe < ALPHA, study.measures[name]
        for peak, where in _stretches(study, hits * np.sign(tests.t), np.abs(tests.t)):
            size = (
                f"{tests.effect[peak]:+.3g}{unit}, 95% interval {tests.ci_low[peak]:.3g} to {tests.ci_high[peak]:.3g}"
            )
            words = f"{_in_words(name)} is {_side(tests.t[peak])} {way} in {where}"
            findings.append((tests.p[peak], f"{words} ({size}; corrected p = {tests.p_fwe[peak]:.2g})."))
        curves = [_band(values[group], colour, of_people=False) for colour, group in enumerate((~upper, upper))]
        panels = [
            panel(tract, study.nodes[own], [curve.at(own) for curve in curves], hits[own])
            for tract, own in _tracts(study)
        ]
        sections.append({"name": _in_words(name), "panels": panels, "found": bool(hits.any())})
    count = sum(int(np.isfinite(tests.t).sum()) for tests in found.values())
    sizes = " and ".join(f"{label} (n = {group.sum()})" for label, group in zip(labels, (~upper, upper), strict=True))
    asked = f"compared {sizes}" if tested.levels else f"tested {tested.name} in {len(upper)} people"
    return {
        "title": f"Test of {tested.name}",
        "findings": [words for _, words in sorted(findings)] or [f"Nothing differs after correction. {NO_PROOF}"],
        "sections": sections,
        "legend": labels,
        "caption": "Lines are means and bands their 95% intervals, before any allowance for covariates.",
        "methods": f"At each {_place(study)}, a linear model {asked}{_allowing(covariates)}; a missing value left that "
        f"person out there alone. The family-wise error was held at {ALPHA:.0%}, two-sided, by {PERMUTATIONS:,} "
        "permutations [winkler2014], over all tracts and nodes of a measure but not across measures "
        f"({count:,} tests of {', '.join(found)}). Effects and their intervals are uncorrected, and overstate a peak "
        "that was chosen for its size.",
    }


def of_deviations(study: Study, label: str, reference: Array, covariates: list[Column], z: Array, p: Array) -> Json:
    people, hits, findings, sections = np.array(study.people)[~reference], p < ALPHA, [], []
    for number, (name, values) in enumerate(study.measures.items()):
        for person, scores, chances, own_hits in zip(people, z[number], p[number], hits[number], strict=True):
            for peak, where in _stretches(study, own_hits * np.sign(scores), np.abs(scores)):
                size = f"z = {scores[peak]:.1f}; corrected p = {chances[peak]:.2g}"
                findings.append(
                    f"{person}: {_in_words(name)} is {_side(scores[peak])} than in the reference in {where} ({size})."
                )
        usual, others, panels = _band(values[reference], 0, of_people=True), values[~reference], []
        for tract, own in _tracts(study):
            flagged = hits[number][:, own].any(axis=1)
            shown = np.flatnonzero(flagged | (len(people) <= 3))
            lines = [Curve(others[row, own], 1, people[row]) for row in shown]
            panels.append(panel(tract, study.nodes[own], [usual.at(own), *lines], hits[number][:, own].any(axis=0)))
        sections.append({"name": _in_words(name), "panels": panels, "found": bool(hits[number].any())})
    count = f"{hits.any(axis=(0, 2)).sum()} of {len(people)} depart from the reference after correction."
    return {
        "title": f"Each person against {label}",
        "findings": [count, *sorted(findings)] if findings else [f"{count} {NO_PROOF}"],
        "sections": sections,
        "legend": [f"{label} (n = {reference.sum()})", "a person (point at the line for the name)"],
        "caption": "The band is where 95% of people like the reference lie, before any allowance for covariates.",
        "methods": f"At each {_place(study)}, each person was compared with the {reference.sum()} people of the "
        f"reference ({label}){_allowing(covariates)}, by a t statistic that allows for its size [crawford2007], given "
        f"as a normal score. The family-wise error within a person was held at about {ALPHA:.0%}: over tracts and "
        "nodes by a Gumbel distribution of the largest deviation of each member of the reference from the others, and "
        f"over the measures ({', '.join(study.measures)}) by Šidák's rule "
        "for their effective number. The ends of tracts counted less. It is not corrected across people.",
    }


def _in_words(measure: str) -> str:
    """
    >>> _in_words("dti_fa"), _in_words("dti_md_wlls_median"), _in_words("volume")
    ('FA', 'MD (wlls, median)', 'volume')
    """
    if not (match := re.fullmatch(r"dti_(fa|md|ad|rd)(?:_(\w+))?", measure)):
        return measure
    return match[1].upper() + (f" ({match[2].replace('_', ', ')})" if match[2] else "")


def _side(statistic: float) -> str:
    return "lower" if statistic < 0 else "higher"


def _place(study: Study) -> str:
    return "node" if len(set(study.nodes)) > 1 else "region"


def _allowing(covariates: list[Column]) -> str:
    return f", allowing for {', '.join(column.described() for column in covariates)}" if covariates else ""


def _tracts(study: Study) -> Iterator[tuple[str, Array]]:
    return ((tract, np.flatnonzero(study.tracts == tract)) for tract in dict.fromkeys(study.tracts))


def _stretches(study: Study, signs: Array, sizes: Array) -> Iterator[tuple[int, str]]:
    """For each tract and sign of its findings: the place of the largest, and where they lie in words."""
    for tract in dict.fromkeys(study.tracts[np.abs(signs) == 1]):
        own = np.flatnonzero(study.tracts == tract)
        for sign in (sign for sign in (-1, 1) if sign in signs[own]):
            chosen = signs[own] == sign
            peak, runs = own[chosen][sizes[own][chosen].argmax()], ndimage.find_objects(ndimage.label(chosen)[0])
            spans = [" to ".join(map(str, dict.fromkeys(study.nodes[own][run][[0, -1]]))) for run in runs]
            nodes = f" at nodes {', '.join(spans)}, most at" if chosen.sum() > 1 else " at node"
            yield peak, tract + f"{nodes} {study.nodes[peak]}" * (len(own) > 1)


def _band(values: Array, colour: int, of_people: bool) -> Curve:
    known = np.ma.masked_invalid(values)
    count, mean = known.count(axis=0).clip(1), known.mean(axis=0).filled(np.nan)
    error = known.std(axis=0).filled(np.nan) * np.sqrt((1 + of_people * count) / (count - 1).clip(1))
    return Curve(mean, colour, reach=special.stdtrit(count - 1, 0.975) * error)
