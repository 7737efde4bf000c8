"""One contrast of a linear model, at each place.

Standard errors are the sandwich's, summed over people and corrected for their leverage (Bell and McCaffrey 2002). So
variances may differ by group, by site or along a number, and visits may be correlated in any way. Degrees of freedom
are Johansen's (1980). For plain groups this is exactly Welch's t test or ANOVA, and for two visits the paired t test.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from dtidl_bids.base.types import Array
from dtidl_bids.stats.regression import (
    MIN_FREEDOM,
    NEGLIGIBLE,
    blocks,
    patterns_of,
    project,
    rank_of,
    whitening_of,
)
from dtidl_bids.stats.visits import People

MIN_IN_GROUP = 3
# A person with this leverage is fitted exactly, so nothing tells of their variance.
FULL_LEVERAGE = 0.999
# A person with under this share of the average weight in a contrast has next to no part in it.
SLIGHT_WEIGHT = 0.01


@dataclass(frozen=True, eq=False)
class Contrast:
    """Asks whether `tested` (scans, terms) explains anything beyond `nuisance` (scans, terms), which has the constant.

    `groups` (scans,) numbers the groups that are compared, with -1 for scans in none of them.
    """

    name: str
    tested: Array
    nuisance: Array
    groups: Array


@dataclass(frozen=True, eq=False)
class Estimates:
    """By place. `n` counts scans, and the interval is of 95%, uncorrected.

    All but `n` are NaN where too few people have a value. A contrast of several terms has only `F` and `p`.
    """

    n: Array
    effect: Array
    ci_low: Array
    ci_high: Array
    t: Array
    F: Array
    p: Array


@dataclass(frozen=True, eq=False)
class Solution:
    """The fit at a block of places. Residuals are those of scans whose visits were made independent."""

    n: Array  # (places,)
    usable: Array  # (places,)
    tested: Array  # (places, scans, terms), orthonormal, and orthogonal to the nuisance
    observed: Array  # (places, terms): the effect, in that basis
    to_effect: Array  # (places,): from its first term to the contrast's units
    residuals: Array  # (places, scans)
    null_residuals: Array  # (places, scans): of the nuisance alone
    weights: Array  # (places, people): each one's share of the contrast
    leverage: Array  # (places, people)
    null_leverage: Array  # (places, people)
    people: People
    groups: Array  # (people,)

    def parts(self, residuals: Array, leverage: Array) -> Array:
        """(places, people, terms): each person's part in the contrast, restored to its size before fitting."""
        restoring = (leverage < FULL_LEVERAGE) / np.sqrt(1 - leverage.clip(0, FULL_LEVERAGE))
        return self.people.sums(residuals[..., None] * self.tested) * restoring[..., None]


@dataclass(frozen=True, eq=False)
class _Geometry:
    """All that depends only on which scans have a value, by pattern of those. See `Solution`."""

    nuisance: Array  # (patterns, scans, terms), orthonormal
    tested: Array
    to_effect: Array
    weights: Array
    null_leverage: Array
    leverage: Array
    testable: Array


def solutions(
    values: Array, contrast: Contrast, people: People, correlation: float
) -> Iterator[tuple[slice, Solution]]:
    """Block by block of the places of `values` (scans, places). `correlation` is that between a person's visits."""
    terms = contrast.tested.shape[1]
    for block in blocks(values.shape[1], (contrast.nuisance.size + contrast.tested.size) * terms):
        yield block, _solve(values[:, block].T, contrast, people, correlation)


def _solve(values: Array, contrast: Contrast, people: People, correlation: float) -> Solution:
    """`values` is (places, scans)."""
    seen = np.isfinite(values)
    patterns, pattern = patterns_of(seen)
    geometry = _geometry(patterns, contrast, people, correlation)
    tested = geometry.tested[pattern]

    values = people.decorrelate(np.where(seen, values, 0).astype(float)[..., None], seen, correlation)[..., 0]
    _, null_residuals = project(values, geometry.nuisance[pattern])
    observed, residuals = project(null_residuals, tested)
    return Solution(
        n=seen.sum(axis=1),
        usable=geometry.testable[pattern] & residuals.any(axis=1),
        tested=tested,
        observed=observed,
        to_effect=geometry.to_effect[pattern],
        residuals=residuals,
        null_residuals=null_residuals,
        weights=geometry.weights[pattern],
        leverage=geometry.leverage[pattern],
        null_leverage=geometry.null_leverage[pattern],
        people=people,
        groups=contrast.groups[people.first_scans],
    )


def _geometry(seen: Array, contrast: Contrast, people: People, correlation: float) -> _Geometry:
    scale = np.sqrt(np.square(contrast.tested).mean(axis=0)).clip(1e-300)
    nuisance = people.decorrelate(seen[..., None] * contrast.nuisance, seen, correlation)
    nuisance_whitening = whitening_of(nuisance)
    nuisance = nuisance @ nuisance_whitening

    tested = people.decorrelate(seen[..., None] * (contrast.tested / scale), seen, correlation)
    tested = tested - nuisance @ (nuisance.swapaxes(1, 2) @ tested)
    tested_whitening = whitening_of(tested)
    tested = tested @ tested_whitening

    weights = people.sums(np.square(tested).sum(axis=2))
    null_leverage = _leverage(nuisance, tested, weights, people)
    leverage = null_leverage + _leverage(tested, tested, weights, people)

    terms = tested.shape[2]
    testable = rank_of(tested_whitening) == terms
    testable &= seen.sum(axis=1) - rank_of(nuisance_whitening) - terms >= MIN_FREEDOM
    takes_part = weights > SLIGHT_WEIGHT * weights.mean(axis=1, keepdims=True)
    testable &= ~(takes_part & (leverage > FULL_LEVERAGE)).any(axis=1)
    for group in np.unique(contrast.groups[contrast.groups >= 0]):
        members = people.sums((seen & (contrast.groups == group)).astype(int)) > 0
        testable &= (members & (weights > NEGLIGIBLE)).sum(axis=1) >= MIN_IN_GROUP
    return _Geometry(nuisance, tested, tested_whitening[:, 0, 0] / scale[0], weights, null_leverage, leverage, testable)


def _leverage(basis: Array, tested: Array, weights: Array, people: People) -> Array:
    """The share of the variance of each person's part in the contrast that fitting `basis` takes away."""
    overlaps = people.sums(basis[..., None] * tested[:, :, None])
    return np.square(overlaps).sum(axis=(2, 3)) / weights.clip(NEGLIGIBLE**2)


def estimate(solution: Solution) -> Estimates:
    terms = solution.observed.shape[1]
    errors = solution.parts(solution.residuals, solution.leverage)
    variance = np.square(errors).sum(axis=(1, 2)).clip(1e-300)
    deviation = np.sqrt(variance)
    whitening = whitening_of(errors / deviation[:, None, None]) / deviation[:, None, None]
    usable = solution.usable & (rank_of(whitening) == terms)
    wald = np.where(usable, np.square(solution.observed[:, None] @ whitening).sum(axis=(1, 2)), np.nan)

    looseness = _looseness(errors @ whitening, solution)
    f = wald / (terms + 2 * looseness - 6 * looseness / (terms + 2))
    freedom = terms * (terms + 2) / (3 * looseness)
    effect = np.where(usable & (terms == 1), solution.observed[:, 0] * solution.to_effect, np.nan)
    error = (deviation * np.abs(solution.to_effect)).clip(1e-300)
    reach = special.stdtrit(freedom, 0.975) * error
    return Estimates(
        solution.n, effect, effect - reach, effect + reach, effect / error, f, special.fdtrc(terms, freedom, f)
    )


def _looseness(errors: Array, solution: Solution) -> Array:
    """Johansen's A, from `errors` (places, people, terms) whose covariance is the identity. With one term, 1 / A is
    Satterthwaite's degrees of freedom."""
    looseness = np.zeros(len(errors))
    noisiness = np.square(solution.weights) / (1 - solution.leverage.clip(0, FULL_LEVERAGE))
    for group in np.unique(solution.groups):
        members = solution.groups == group
        share = errors[:, members].swapaxes(1, 2) @ errors[:, members]
        spread = (np.square(share).sum(axis=(1, 2)) + np.trace(share, axis1=1, axis2=2) ** 2) / 2
        # One over the group's degrees of freedom, which are n - 1 where its people weigh alike.
        inverse = noisiness[:, members].sum(axis=1) / np.square(solution.weights[:, members].sum(axis=1)).clip(1e-300)
        looseness += spread * inverse.clip(0, 1)
    return looseness.clip(1e-12)
