"""Every contrast of a model in every measure, corrected together."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import stats

from dtidl_bids.base.types import Array
from dtidl_bids.stats.flips import FLIPS, chance_of, draw_signs, weigh
from dtidl_bids.stats.model import Contrast, Estimates, estimate, solutions
from dtidl_bids.stats.neighbours import Neighbours
from dtidl_bids.stats.regression import sample_of
from dtidl_bids.stats.scores import Scores, group_variances, score
from dtidl_bids.stats.visits import People, visit_correlation


@dataclass(frozen=True, eq=False)
class Corrected(Estimates):
    """`p_fwe` and `p_fdr` are over the places and contrasts of one measure, `p_fwe_all` over the measures too."""

    p_fwe: Array
    p_fwe_all: Array
    p_fdr: Array
    # Between a person's visits, by which they were weighted.
    correlation: float


def run_tests(
    measures: Mapping[str, Array],
    contrasts: list[Contrast],
    people: People,
    neighbours: Neighbours,
    signs: Array,
    tfce: bool = False,
) -> dict[str, dict[str, Corrected]]:
    """By measure (scans, places) and contrast. The contrasts are of one model, and `signs` is (flips, people)."""
    design = np.hstack([contrasts[0].nuisance, contrasts[0].tested / np.abs(contrasts[0].tested).max()])
    fitted = {}
    by_chance = {}
    correlations = {name: visit_correlation(values, design, people) for name, values in measures.items()}
    for name, values in measures.items():
        by_chance[name] = np.full(len(signs), -np.inf)
        for contrast in contrasts:
            estimates, scores = fit(values, contrast, people, correlations[name])
            evidence = weigh(scores, signs, neighbours, tfce)
            fitted[name, contrast.name] = estimates, evidence.observed
            by_chance[name] = np.maximum(by_chance[name], evidence.by_chance)
    in_any_measure = np.max(list(by_chance.values()), axis=0)

    found: dict[str, dict[str, Corrected]] = {name: {} for name in measures}
    for name in measures:
        discoveries = _false_discovery(np.array([fitted[name, contrast.name][0].p for contrast in contrasts]))
        for contrast, p_fdr in zip(contrasts, discoveries, strict=True):
            estimates, observed = fitted[name, contrast.name]
            # TFCE lets a place borrow from its neighbours. Otherwise, correcting never makes a p smaller.
            floor = 0 if tfce else estimates.p
            p_fwe = np.maximum(chance_of(observed, by_chance[name]), floor)
            p_fwe_all = np.maximum(chance_of(observed, in_any_measure), floor)
            found[name][contrast.name] = Corrected(
                **vars(estimates), p_fwe=p_fwe, p_fwe_all=p_fwe_all, p_fdr=p_fdr, correlation=correlations[name]
            )
    return found


def fit(values: Array, contrast: Contrast, people: People, correlation: float) -> tuple[Estimates, Scores]:
    """`values` is (scans, places), and `correlation` that between a person's visits."""
    variances = group_variances(part for _, part in solutions(sample_of(values), contrast, people, correlation))
    estimates: dict[str, Array] = {}
    scores: dict[str, Array] = {}
    for block, solution in solutions(values, contrast, people, correlation):
        own = estimate(solution)
        _fill(estimates, block, vars(own), values.shape[1])
        _fill(scores, block, vars(score(solution, variances, np.isfinite(own.p))), values.shape[1])
    return Estimates(**estimates), Scores(**scores)


def _fill(whole: dict[str, Array], block: slice, parts: dict[str, Array], places: int) -> None:
    for name, part in parts.items():
        if name not in whole:
            whole[name] = np.empty((places, *part.shape[1:]), part.dtype)
        whole[name][block] = part


def _false_discovery(p: Array) -> Array:
    """Benjamini and Hochberg's (1995), over the tests that were made."""
    adjusted = p.copy()
    if (made := np.isfinite(p)).any():
        adjusted[made] = stats.false_discovery_control(p[made])
    return adjusted


def fit_nodes(
    values: Array, tested: Array, covariates: Array, rng: np.random.Generator, flips: int = FLIPS
) -> Corrected:
    """The simplest study: a scan a person, one measure (scans, places), and two groups or a number as `tested`.

    `covariates` is (scans, terms), and holds the constant.
    """
    groups = tested == tested.max() if len(np.unique(tested)) == 2 else np.zeros(len(tested))
    contrast = Contrast("", tested[:, None], covariates, groups.astype(int))
    people = People(np.arange(len(tested)))
    signs = draw_signs(people.count, rng, flips)
    return run_tests({"": values}, [contrast], people, Neighbours.none(values.shape[1]), signs)[""][""]
