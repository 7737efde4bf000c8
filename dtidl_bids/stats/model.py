"""One contrast of a linear model, at each place.

Standard errors are the sandwich's, summed over people and corrected for their leverage (Bell and McCaffrey 2002). So
variances may differ by group, by site or along a number, and visits may be correlated in any way. Degrees of freedom
are Johansen's (1980). For plain groups this is exactly Welch's t test or ANOVA, and for two visits the paired t test.
"""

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
class Scores:
    """What sign flips work on. They are zero, and `variance` is NaN, at a place that is not tested."""

    observed: Array  # (places, terms)
    of_people: Array  # (places, people, terms): each one's part of that, were there no effect
    variance: Array  # (places,): of one term of `observed`, pooled over the people
    people: Array  # (places,): about how many take part
    freedom: Array  # (places,): that, less what fitting the nuisance took
    evenness: Array  # (places,): the share of both that counts where some groups vary more than others


@dataclass(frozen=True, eq=False)
class _Geometry:
    """All that depends only on which scans have a value, by pattern of those."""

    nuisance: Array  # (patterns, scans, terms), orthonormal
    tested: Array  # (patterns, scans, terms), orthonormal, and orthogonal to the nuisance
    to_effect: Array  # (patterns,): from the first coordinate in `tested` to the contrast's units
    weights: Array  # (patterns, people): each one's share of the contrast
    null_leverage: Array  # (patterns, people)
    leverage: Array  # (patterns, people)
    testable: Array  # (patterns,)


def fit(values: Array, contrast: Contrast, people: People, correlation: float = 0.0) -> tuple[Estimates, Scores]:
    """`values` is (scans, places), and `correlation` that between a person's visits."""
    places = values.shape[1]
    terms = contrast.tested.shape[1]
    estimates = Estimates(np.zeros(places, int), *np.empty((6, places)))
    scores = Scores(
        np.empty((places, terms)), np.empty((places, people.count, terms), np.float32), *np.empty((4, places))
    )
    for block in blocks(places, (contrast.nuisance.size + contrast.tested.size) * terms):
        parts = _fit_block(values[:, block].T, contrast, people, correlation)
        for whole, part in zip((estimates, scores), parts, strict=True):
            for name, array in vars(part).items():
                getattr(whole, name)[block] = array
    return estimates, scores


def _fit_block(values: Array, contrast: Contrast, people: People, correlation: float) -> tuple[Estimates, Scores]:
    """`values` is (places, scans)."""
    seen = np.isfinite(values)
    patterns, pattern = patterns_of(seen)
    geometry = _geometry(patterns, contrast, people, correlation)
    tested = geometry.tested[pattern]
    weights = geometry.weights[pattern]
    leverage = geometry.leverage[pattern]

    values = people.decorrelate(np.where(seen, values, 0).astype(float)[..., None], seen, correlation)[..., 0]
    _, null_residuals = project(values, geometry.nuisance[pattern])
    observed, residuals = project(null_residuals, tested)
    usable = geometry.testable[pattern] & residuals.any(axis=1)

    errors = _parts(residuals, tested, leverage, people)
    groups = contrast.groups[people.first_scans]
    wald, looseness, covariance = _wald(observed, errors, weights, leverage, groups)
    usable &= np.isfinite(wald)
    wald[~usable] = np.nan
    estimates = _estimates(seen.sum(axis=1), observed, wald, looseness, covariance, geometry.to_effect[pattern])

    # Everyone who takes part tells as much of a variance, however much they weigh.
    softened = (weights + SLIGHT_WEIGHT * weights.mean(axis=1, keepdims=True)).clip(1e-300)
    taking_part = weights / softened  # (places, people), near 0 or 1
    null_leverage = geometry.null_leverage[pattern]
    null_squares = np.square(_parts(null_residuals, tested, null_leverage, people)).sum(axis=2) / softened
    pooled = null_squares.sum(axis=1) / taking_part.sum(axis=1).clip(1e-300)
    variances = _group_variances(np.square(errors).sum(axis=2) / softened, taking_part, groups)
    without_effect = residuals + _as_noise(observed, tested, variances[:, people.of_scan])
    return estimates, Scores(
        observed=observed * usable[:, None],
        of_people=_parts(without_effect, tested, null_leverage, people) * usable[:, None, None],
        variance=np.where(usable, pooled, np.nan),
        people=taking_part.sum(axis=1),
        freedom=(taking_part * (1 - null_leverage)).sum(axis=1),
        evenness=_evenness(variances, taking_part, weights),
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


def _parts(residuals: Array, tested: Array, leverage: Array, people: People) -> Array:
    """(places, people, terms): each person's part in the contrast, restored to the size that it had before fitting."""
    restoring = (leverage < FULL_LEVERAGE) / np.sqrt(1 - leverage.clip(0, FULL_LEVERAGE))
    return people.sums(residuals[..., None] * tested) * restoring[..., None]


def _wald(observed: Array, errors: Array, weights: Array, leverage: Array, groups: Array) -> tuple[Array, Array, Array]:
    """Wald's statistic, Johansen's A and the covariance (places, terms, terms). With one term, 1 / A is Satterthwaite's
    degrees of freedom. `groups` is by person."""
    covariance = errors.swapaxes(1, 2) @ errors
    size = np.trace(covariance, axis1=1, axis2=2).clip(1e-300)[:, None, None]
    whitening = whitening_of(errors / np.sqrt(size)) / np.sqrt(size)
    wald = np.square(observed[:, None] @ whitening).sum(axis=(1, 2))
    wald[rank_of(whitening) < observed.shape[1]] = np.nan

    looseness = np.zeros(len(observed))
    noisiness = np.square(weights) / (1 - leverage.clip(0, FULL_LEVERAGE))
    for group in np.unique(groups):
        members = groups == group
        own = errors[:, members] @ whitening
        share = own.swapaxes(1, 2) @ own
        spread = (np.square(share).sum(axis=(1, 2)) + np.trace(share, axis1=1, axis2=2) ** 2) / 2
        # One over the group's degrees of freedom, which are n - 1 where its people weigh alike.
        inverse = noisiness[:, members].sum(axis=1) / np.square(weights[:, members].sum(axis=1)).clip(1e-300)
        looseness += spread * inverse.clip(0, 1)
    return wald, looseness.clip(1e-12), covariance


def _estimates(n: Array, observed: Array, wald: Array, looseness: Array, covariance: Array, unit: Array) -> Estimates:
    terms = observed.shape[1]
    f = wald / (terms + 2 * looseness - 6 * looseness / (terms + 2))
    freedom = terms * (terms + 2) / (3 * looseness)
    p = special.fdtrc(terms, freedom, f)
    effect = np.where(np.isfinite(wald) & (terms == 1), observed[:, 0] * unit, np.nan)
    error = np.sqrt(covariance[:, 0, 0]) * np.abs(unit)
    reach = special.stdtrit(freedom, 0.975) * error
    return Estimates(n, effect, effect - reach, effect + reach, effect / error.clip(1e-300), f, p)


def _group_variances(squares: Array, taking_part: Array, groups: Array) -> Array:
    """(places, people): the variance of each one's group, relative to that of everyone."""
    members = (groups[:, None] == np.unique(groups)).astype(float)  # (people, groups)
    variances = (squares @ members) / (taking_part @ members).clip(NEGLIGIBLE)
    overall = squares.sum(axis=1, keepdims=True) / taking_part.sum(axis=1, keepdims=True).clip(NEGLIGIBLE)
    return (variances / overall.clip(1e-300)).clip(1e-6) @ members.T


def _as_noise(observed: Array, tested: Array, variances: Array) -> Array:
    """(places, scans): the likeliest noise to give the observed effect, which lies most where `variances` do.

    Spread as by least squares, too little would stay with a small and noisy group, and its flips would fall short.
    """
    weighted = variances[..., None] * tested
    gram = tested.swapaxes(1, 2) @ weighted + 1e-12 * np.eye(tested.shape[2])
    return (weighted @ np.linalg.solve(gram, observed[..., None]))[..., 0]


def _evenness(variances: Array, taking_part: Array, weights: Array) -> Array:
    """The contrast's own variance over that of the groups which decide the pooled one, and at most 1.

    Where one of two equal groups has all the variance it is a half, as Welch's degrees of freedom are.
    """
    of_contrast = (weights * variances).sum(axis=1) / weights.sum(axis=1).clip(1e-300)
    parts = taking_part * variances
    deciding = (parts * variances).sum(axis=1) / parts.sum(axis=1).clip(1e-300)
    return (of_contrast / deciding.clip(1e-300)).clip(0, 1)
