"""What sign flips work on: each person's part in a contrast, were there no effect."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dtidl_bids.base.types import Array
from dtidl_bids.stats.model import SLIGHT_WEIGHT, Solution
from dtidl_bids.stats.regression import NEGLIGIBLE


@dataclass(frozen=True, eq=False)
class Scores:
    """They are zero, and `variance` is NaN, at a place that is not tested."""

    observed: Array  # (places, terms)
    of_people: Array  # (places, people, terms)
    variance: Array  # (places,): of one term of `observed`, pooled over the people
    people: Array  # (places,): about how many take part
    freedom: Array  # (places,): that, less what fitting the nuisance took
    evenness: Array  # (places,): the share of both that counts where some groups vary more than others


def group_variances(solutions: Iterable[Solution]) -> Array:
    """(people,): the variance of each one's group relative to that of everyone, over all these places.

    One place alone tells it too roughly in a small study.
    """
    squares = []
    counts = []
    for solution in solutions:
        own = _squares(solution, solution.residuals, solution.leverage)[solution.usable]
        taking_part = _taking_part(solution)[solution.usable]
        overall = own.sum(axis=1, keepdims=True) / taking_part.sum(axis=1, keepdims=True)
        squares.append((own / overall.clip(1e-300)).sum(axis=0))
        counts.append(taking_part.sum(axis=0))
    _, group = np.unique(solution.groups, return_inverse=True)
    of_group, in_group = (np.bincount(group, np.sum(parts, axis=0)) for parts in (squares, counts))
    # A group that has no part in the contrast counts as usual.
    return ((of_group + NEGLIGIBLE) / (in_group + NEGLIGIBLE))[group]


def score(solution: Solution, variances: Array, usable: Array) -> Scores:
    """`variances` (people,) are those of `group_variances`, and `usable` marks places."""
    taking_part = _taking_part(solution)
    people = taking_part.sum(axis=1)
    pooled = _squares(solution, solution.null_residuals, solution.null_leverage).sum(axis=1) / people.clip(1e-300)
    without_effect = solution.residuals + _as_noise(solution, variances[solution.people.of_scan])
    return Scores(
        observed=solution.observed * usable[:, None],
        of_people=(solution.parts(without_effect, solution.null_leverage) * usable[:, None, None]).astype(np.float32),
        variance=np.where(usable, pooled, np.nan),
        people=people,
        freedom=(taking_part * (1 - solution.null_leverage)).sum(axis=1),
        evenness=_evenness(variances, taking_part, solution.weights),
    )


def _softened(weights: Array) -> Array:
    return (weights + SLIGHT_WEIGHT * weights.mean(axis=1, keepdims=True)).clip(1e-300)


def _taking_part(solution: Solution) -> Array:
    """(places, people), near 1 for those who have a part in the contrast and 0 for the others."""
    return solution.weights / _softened(solution.weights)


def _squares(solution: Solution, residuals: Array, leverage: Array) -> Array:
    """(places, people). Everyone who takes part tells as much of a variance, however much they weigh."""
    return np.square(solution.parts(residuals, leverage)).sum(axis=2) / _softened(solution.weights)


def _as_noise(solution: Solution, variances: Array) -> Array:
    """(places, scans): the likeliest noise to give the observed effect, which lies most where `variances` (scans,) do.

    Spread as by least squares, too little would stay with a small and noisy group, and its flips would fall short.
    """
    weighted = variances[:, None] * solution.tested
    gram = solution.tested.swapaxes(1, 2) @ weighted + 1e-12 * np.eye(weighted.shape[2])
    return (weighted @ np.linalg.solve(gram, solution.observed[..., None]))[..., 0]


def _evenness(variances: Array, taking_part: Array, weights: Array) -> Array:
    """The contrast's own variance over that of the groups which decide the pooled one, and at most 1.

    Where one of two equal groups has all the variance it is a half, as Welch's degrees of freedom are.
    """
    of_contrast = weights @ variances / weights.sum(axis=1).clip(1e-300)
    deciding = taking_part @ np.square(variances) / (taking_part @ variances).clip(1e-300)
    return (of_contrast / deciding.clip(1e-300)).clip(0, 1)
