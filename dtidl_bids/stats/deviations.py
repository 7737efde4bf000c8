"""One person against a reference group, at each place (Crawford and Garthwaite 2007).

Real values have heavier tails than a normal distribution, and their places hang together. So a corrected p goes by the
largest deviation that each member of the reference shows against the others.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from dtidl_bids.base.types import Array
from dtidl_bids.stats.regression import MIN_FREEDOM, blocks, patterns_of, project, rank_of, whitening_of

MIN_REFERENCE = 10
# Of simulated references, and of new members for each.
REFERENCES = 4000
NEW_MEMBERS = 50
# The largest of up to so many scores is taken to be that of normal ones, and of more to be Gumbel's.
FEW_PLACES = 4


@dataclass(frozen=True, eq=False)
class Departures:
    """Each scan against the reference, whose own members are left out in turn. All are (scans, places)."""

    difference: Array  # from what the reference predicts, shrunk by how uncertain that prediction is
    variance: Array  # of such differences in the reference
    freedom: Array

    def z(self) -> Array:
        """The normal score with the same p as Crawford and Garthwaite's t."""
        t = self.difference / np.sqrt(self.variance)
        return -np.sign(t) * special.ndtri(special.stdtr(self.freedom.clip(1), -np.abs(t)).clip(1e-300))


def departures(values: Array, covariates: Array, reference: Array) -> Departures:
    """`values` is (scans, places), and `covariates` (scans, terms), with the constant. `reference` marks scans."""
    found = np.empty((3, *values.shape))
    for block in blocks(values.shape[1], covariates.size):
        found[:, :, block] = _departures(values[:, block].T, covariates, reference).swapaxes(1, 2)
    return Departures(*found)


def _departures(values: Array, covariates: Array, reference: Array) -> Array:
    """(3, places, scans), as the fields of `Departures`."""
    members = np.isfinite(values) & reference
    patterns, pattern = patterns_of(members)
    rows = patterns[..., None] * covariates
    whitening = whitening_of(rows)
    placed = covariates @ whitening
    basis = placed * patterns[..., None]
    leverage = np.square(placed).sum(axis=2)[pattern]
    # False as where no member from this person's site has the place.
    predictable = np.abs(placed @ (basis.swapaxes(1, 2) @ rows) - covariates).max(axis=2) < 1e-6

    coordinates, residuals = project(np.where(members, values, 0), basis[pattern])
    misses = values - (placed[pattern] @ coordinates[..., None])[..., 0]
    inflation = np.where(members, 1 - leverage, 1 + leverage)
    difference = misses / np.sqrt(np.where(predictable[pattern] & (inflation > 1e-6), inflation, np.nan))

    squares = np.square(residuals).sum(axis=1, keepdims=True)
    freedom = members.sum(axis=1, keepdims=True) - rank_of(whitening)[pattern, None]
    squares[(freedom <= MIN_FREEDOM) | (squares == 0)] = np.nan
    of_others = (squares - np.where(members, difference, 0) ** 2).clip(1e-12 * squares)
    freedom = freedom - members
    return np.stack([difference, of_others / freedom.clip(1), freedom])


def new_largest(largest: Array, places: int, rng: np.random.Generator) -> Array:
    """Sorted draws of the largest deviation that a new member would show, from those of the reference (members,).

    The draws allow for how little so few say of their distribution's place and width. There are none from too few.
    """
    largest = largest[np.isfinite(largest)]
    if len(largest) <= MIN_FREEDOM:
        return np.empty(0)
    shape = len(largest) + NEW_MEMBERS, REFERENCES
    draws = rng.normal(size=(places, *shape)).max(axis=0) if places <= FEW_PLACES else rng.gumbel(size=shape)
    known, new = np.split(draws, [len(largest)])
    standard = (new - known.mean(axis=0)) / known.std(axis=0)
    return np.sort(largest.mean() + max(largest.std(), 1e-9) * standard.ravel())
