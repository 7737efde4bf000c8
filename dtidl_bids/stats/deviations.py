"""One person against a reference group, at each node (Crawford and Garthwaite 2007), corrected within the person.

Real profiles have heavier tails than a normal distribution, and their nodes hang together. So the correction goes by
the largest deviation that each member of the reference shows against the others.
"""

import numpy as np
from scipy import special

from dtidl_bids.base.types import Array
from dtidl_bids.stats.regression import MIN_FREEDOM, Regression

MIN_REFERENCE = 10
DRAWS = 200000
# A profile's ends lie in grey matter or fluid. Their outliers would set the threshold for the whole tract.
END_SHARE, END_WEIGHT = 0.06, 0.7


def deviations(
    values: Array, covariates: Array, reference: Array, tracts: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """z and its corrected p, for those not in `reference`. These and `values` are (measures, subjects, nodes).

    `tracts` names each node's tract.
    """
    z, own = map(np.array, zip(*(_scores(measure, covariates, reference) for measure in values), strict=True))
    weights = _weights(tracts)
    largest = np.fmax.reduce(np.abs(own) * weights, axis=2)
    p = np.array([_tail(sizes, maxima, rng) for sizes, maxima in zip(np.abs(z) * weights, largest, strict=True)])
    return z, 1 - (1 - p) ** _independent(largest)


def _weights(tracts: Array) -> Array:
    weights = np.ones(len(tracts))
    for tract in set(tracts):
        own = np.flatnonzero(tracts == tract)
        ends = int(END_SHARE * len(own))
        weights[np.r_[own[:ends], own[len(own) - ends :]]] = END_WEIGHT
    return weights


def _independent(largest: Array) -> float:
    """How many independent measures these (measures, members) amount to, by the spread of their eigenvalues."""
    centred = np.ma.masked_invalid(largest).anom(axis=1).filled(0)
    units = centred[centred.any(axis=1)]
    units = units / np.linalg.norm(units, axis=1, keepdims=True)
    return max(float(len(units) ** 2 / max(np.square(units @ units.T).sum(), 1)), 1)


def _scores(values: Array, covariates: Array, reference: Array) -> tuple[Array, Array]:
    """Those of the others, and those of the reference's members when left out in turn."""
    model, others = Regression.of(covariates[reference], values[reference]), covariates[~reference]
    squares = np.where((model.freedom > MIN_FREEDOM) & (model.squares > 0), model.squares, np.nan)
    placed = others @ model.whitening
    misses = values[~reference] - np.einsum("vst,vt->sv", placed, model.weights)
    # As where no member from this person's site has the node.
    rebuilt = placed @ (model.basis.swapaxes(1, 2) @ covariates[reference])
    misses[np.abs(rebuilt - others).max(axis=2).T > 1e-6] = np.nan
    t = misses / np.sqrt(squares / model.freedom.clip(1) * (1 + np.square(placed).sum(axis=2).T))

    free = 1 - np.square(model.basis).sum(axis=2).T
    own = model.residuals / np.sqrt(np.where(model.seen & (free > 1e-6), free, np.nan))
    left_out = own / np.sqrt((squares - own**2).clip(1e-12 * squares) / (model.freedom - 1).clip(1))
    return _as_normal(t, model.freedom), _as_normal(left_out, model.freedom - 1)


def _as_normal(t: Array, freedom: Array) -> Array:
    return -np.sign(t) * special.ndtri(special.stdtr(freedom.clip(1), -np.abs(t)).clip(1e-300))


def _tail(sizes: Array, largest: Array, rng: np.random.Generator) -> Array:
    """The chance that a new member's largest deviation passes each size.

    Maxima are taken to be Gumbel's, and the draws allow for how little a few of them say of its place and width.
    """
    largest = largest[np.isfinite(largest)]
    if len(largest) <= MIN_FREEDOM:
        return np.full(sizes.shape, np.nan)
    groups = rng.gumbel(size=(DRAWS // 50, len(largest)))
    new = (rng.gumbel(size=(50, len(groups))) - groups.mean(axis=1)) / groups.std(axis=1)
    passed = DRAWS - np.searchsorted(np.sort(new.ravel()), (sizes - largest.mean()) / max(largest.std(), 1e-9))
    return np.where(np.isnan(sizes), np.nan, (1 + passed) / (1 + DRAWS))
