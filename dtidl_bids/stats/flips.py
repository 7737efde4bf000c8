"""What chance alone gives: each person's part in a contrast, with its sign flipped at random (a wild bootstrap).

Flips keep every person's own variance, visits and missing values, so they need no exchangeability (Winkler et al. 2014;
Guillaume et al. 2014). The statistic's divisor is the same under every flip, so a flip costs one product of matrices.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from dtidl_bids.base.types import Array
from dtidl_bids.stats.neighbours import Neighbours
from dtidl_bids.stats.regression import blocks
from dtidl_bids.stats.scores import Scores
from dtidl_bids.stats.tfce import enhance

FLIPS = 10000
# A variance that is averaged with its neighbours' is steadier, which gains power (Nichols and Holmes 2002). Along a
# line this is a Gaussian of 3 nodes. Effects are not smoothed, so a finding stays at its place.
VARIANCE_SMOOTHING_STEPS = 13
# The variance holds the effect, so no effect can score over the root of the degrees of freedom. With fewer than this,
# chance could reach as high against a smoothed variance, and it is not smoothed.
SMOOTHING_FREEDOM = 30


@dataclass(frozen=True, eq=False)
class Evidence:
    """On a scale that contrasts and measures share: the largest by chance has median 0 and 95th centile 1."""

    observed: Array  # (places,), NaN where not tested
    by_chance: Array  # (flips,): the largest over the places


def draw_signs(people: int, rng: np.random.Generator, flips: int = FLIPS) -> Array:
    """(flips, people)."""
    return 2 * rng.integers(2, size=(flips, people), dtype=np.int8).astype(np.float32) - 1


def weigh(scores: Scores, signs: Array, neighbours: Neighbours, tfce: bool = False) -> Evidence:
    """Uses up `scores`, which may be as large as the study."""
    tested = np.isfinite(scores.variance)
    if not tested.any():
        return Evidence(scores.variance, np.full(len(signs), -np.inf))
    steps = VARIANCE_SMOOTHING_STEPS if np.median(scores.freedom[tested]) >= SMOOTHING_FREEDOM else 0
    deviation = np.sqrt(np.where(tested, neighbours.smooth(scores.variance, steps), 1))
    of_people = scores.of_people
    of_people /= deviation[:, None, None]
    by_term = of_people.transpose(2, 1, 0)  # (terms, people, places)
    if len(by_term) > 1:
        by_term = np.ascontiguousarray(by_term)

    heights = _heights(_as_if_flipped(scores.observed / deviation[:, None], scores).T[:, None])
    observed = (enhance(heights, neighbours) if tfce else np.abs(heights))[0]
    largest = np.empty(len(signs))
    for batch in blocks(len(signs), 2 * len(by_term) * len(tested)):
        heights = _heights(signs[batch] @ by_term)
        if tfce:
            largest[batch] = enhance(heights, neighbours).max(axis=1)
        else:
            largest[batch] = np.maximum(heights.max(axis=1), -heights.min(axis=1))

    observed, largest = (np.log(sizes.clip(1e-30), dtype=float) for sizes in (observed, largest))
    middle, high = np.quantile(largest, [0.5, 0.95])
    width = max(high - middle, 1e-3)
    return Evidence(np.where(tested, (observed - middle) / width, np.nan), (largest - middle) / width)


def _as_if_flipped(observed: Array, scores: Scores) -> Array:
    """Takes the study's own scores (places, terms) to the flips' scale, at the same p.

    Residuals lie in fewer dimensions than there are people, and flipped ones do not. And where groups differ in
    variance, the study's scores have heavier tails than the flips'. Its squares follow F, and theirs a beta law.
    """
    terms = observed.shape[1]
    squares = np.square(observed).sum(axis=1).clip(1e-30)
    freedom = scores.freedom.clip(terms + 1)
    explained = (squares / freedom).clip(0, 1 - 1e-9)
    f = explained / (1 - explained) * (freedom - terms) / terms
    p = special.fdtrc(terms, (scores.evenness * (freedom - terms)).clip(1), f)

    people = (scores.evenness * scores.people).clip(terms + 1)
    mapped = people * (1 - special.betaincinv((people - terms) / 2, terms / 2, p.clip(1e-300)))
    return observed * np.sqrt(mapped / squares)[:, None]


def _heights(sums: Array) -> Array:
    """From (terms, flips, places) to (flips, places), about as large as a normal score whatever the number of terms."""
    if len(sums) == 1:
        return sums[0]
    lengths = np.sqrt(np.einsum("tfp,tfp->fp", sums, sums))
    return (lengths - (len(sums) ** 0.5 - 1)).clip(0)


def chance_of(observed: Array, by_chance: Array) -> Array:
    """The share of the draws, counting the study itself as one, that are as large."""
    # Flips are worked in float32, and one that gives the study back must count as a tie.
    as_large = len(by_chance) - np.searchsorted(np.sort(by_chance), observed - 1e-4)
    return np.where(np.isnan(observed), np.nan, (1 + as_large) / (1 + len(by_chance)))
