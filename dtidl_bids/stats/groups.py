"""A linear model at each node, with the family-wise error held by permutation of the largest statistic.

What is shuffled is the tested column, less what the covariates explain (Smith's scheme in Winkler et al. 2014). Missing
values then stay with their subjects, and all nodes see the same shuffle. nilearn's permuted_ols cannot take them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from dtidl_bids.base.types import Array
from dtidl_bids.stats.regression import MIN_FREEDOM, Regression

PERMUTATIONS = 10000
BATCH = 500
MIN_IN_GROUP = 3


@dataclass(frozen=True, eq=False)
class Tests:
    """By node. The interval is of 95%, uncorrected. All but `n` are NaN where too few subjects have a value."""

    n: Array
    effect: Array
    ci_low: Array
    ci_high: Array
    t: Array
    p: Array
    p_fwe: Array


def fit_nodes(
    values: Array, tested: Array, covariates: Array, rng: np.random.Generator, permutations: int = PERMUTATIONS
) -> Tests:
    """`values` is (subjects, nodes). `covariates` is (subjects, terms), and holds the constant."""
    model = Regression.of(covariates, values)
    own = Regression.of(covariates, np.where(model.seen, tested[:, None], np.nan))
    freedom = model.freedom - 1
    usable = (freedom >= MIN_FREEDOM) & (own.squares > 0) & (model.squares > 0)
    if len(levels := np.unique(tested)) == 2:
        usable &= np.all([model.seen[tested == level].sum(axis=0) >= MIN_IN_GROUP for level in levels], axis=0)
    spread = np.where(usable, own.squares, np.nan)
    effect = (own.residuals * model.residuals).sum(axis=0) / spread
    error = np.sqrt(np.square(model.residuals - effect * own.residuals).sum(axis=0) / freedom.clip(1) / spread)
    t, reach = effect / error.clip(1e-300), special.stdtrit(freedom.clip(1), 0.975) * error
    p = 2 * special.stdtr(freedom.clip(1), -np.abs(t))

    unexplained = Regression.of(covariates, tested[:, None]).residuals[:, 0]
    shuffled = rng.permuted(np.tile(unexplained / unexplained.std(), (permutations, 1)), axis=1)
    # The shuffles are worked in float32, and one that gives the groups back must count as a tie.
    as_small = np.searchsorted(np.sort(_least_p(model, usable, shuffled)), p * 1.001, side="right")
    p_fwe = np.where(usable, np.maximum((1 + as_small) / (1 + permutations), p), np.nan)
    return Tests(model.seen.sum(axis=0), effect, effect - reach, effect + reach, t, p, p_fwe)


def _least_p(model: Regression, usable: Array, shuffled: Array) -> Array:
    """Of each shuffle. Nodes compete by p and not by t, or those with the fewest subjects would set the threshold."""
    nodes = np.flatnonzero(usable)
    if not len(nodes):
        return np.ones(len(shuffled))
    nodes = nodes[np.argsort(model.freedom[nodes], kind="stable")]
    freedoms, starts = np.unique(model.freedom[nodes] - 1, return_index=True)
    # Nodes that lack the same subjects share a basis.
    _, first, pattern = np.unique(model.seen[:, nodes], axis=1, return_index=True, return_inverse=True)
    seen, bases = model.seen[:, nodes[first]].astype(np.float32), model.basis[nodes[first]].T.astype(np.float32)
    units, least = (model.residuals[:, nodes] / np.sqrt(model.squares[nodes])).astype(np.float32), []
    for batch in np.array_split(shuffled.astype(np.float32), -(-len(shuffled) // BATCH)):
        spread = np.square(batch) @ seen - sum(np.square(batch @ basis) for basis in bases)
        shares = np.square(batch @ units) / np.where(spread > 1e-3, spread, np.inf)[:, pattern.ravel()]
        largest = np.maximum.reduceat(shares, starts, axis=1).astype(float)
        least.append(special.betainc(freedoms / 2, 0.5, (1 - largest).clip(0, 1)).min(axis=1))
    return np.concatenate(least)
