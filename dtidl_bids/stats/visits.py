"""Scans that belong to one person. They are weighted as a random intercept would, and count as one in every test."""

from dataclasses import dataclass

import numpy as np

from dtidl_bids.base.types import Array
from dtidl_bids.stats.regression import blocks, patterns_of, project, sample_of, whitening_of

# Keeps the weights finite where visits are copies of each other.
MAX_CORRELATION = 0.999


@dataclass(frozen=True, eq=False)
class People:
    """`of_scan` numbers each scan's person, in the order in which they first appear."""

    of_scan: Array

    @classmethod
    def named(cls, names: list[str]) -> "People":
        numbers: dict[str, int] = {}
        return cls(np.array([numbers.setdefault(name, len(numbers)) for name in names]))

    @property
    def count(self) -> int:
        return int(self.of_scan.max()) + 1

    @property
    def have_visits(self) -> bool:
        return self.count < len(self.of_scan)

    @property
    def first_scans(self) -> Array:
        return np.unique(self.of_scan, return_index=True)[1]

    def vary_in(self, values: Array) -> bool:
        """Whether anyone's value (scans,) changes between visits."""
        return bool((values != values[self.first_scans][self.of_scan]).any())

    def sums(self, values: Array) -> Array:
        """From (places, scans, ...) to (places, people, ...)."""
        if not self.have_visits:
            return values
        order = np.argsort(self.of_scan, kind="stable")
        starts = np.searchsorted(self.of_scan[order], np.arange(self.count))
        return np.add.reduceat(values[:, order], starts, axis=1)

    def decorrelate(self, values: Array, seen: Array, correlation: float) -> Array:
        """Takes off as much of each person's mean as makes their visits independent (Fuller and Battese 1973).

        `values` is (places, scans, columns), and zero where not `seen` (places, scans).
        """
        if not self.have_visits:
            return values
        visits = self.sums(seen.astype(float)).clip(1)
        share = 1 - 1 / np.sqrt(1 + visits * correlation / (1 - correlation))
        taken = self.sums(values) * (share / visits)[..., None]
        return values - taken[:, self.of_scan] * seen[..., None]


def visit_correlation(values: Array, design: Array, people: People) -> float:
    """How alike a person's visits are, beyond what `design` (scans, terms) explains: the intraclass correlation.

    One figure serves all places. It only sets weights: the standard errors hold even where it is wrong.
    """
    if not people.have_visits:
        return 0.0
    sample = sample_of(values)
    found = np.concatenate(
        [_correlations(sample[:, block].T, design, people) for block in blocks(sample.shape[1], design.size)]
    )
    found = found[np.isfinite(found)]
    return float(np.clip(np.median(found), 0, MAX_CORRELATION)) if len(found) else 0.0


def _correlations(values: Array, design: Array, people: People) -> Array:
    seen = np.isfinite(values)
    patterns, pattern = patterns_of(seen)
    rows = patterns[..., None] * design
    _, residuals = project(np.where(seen, values, 0), (rows @ whitening_of(rows))[pattern])

    visits = people.sums(seen.astype(float))
    squares = np.square(residuals).sum(axis=1)
    of_means = (np.square(people.sums(residuals)) / visits.clip(1)).sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        within = (squares - of_means) / (visits - 1).clip(0).sum(axis=1)
        return 1 - within / (squares / seen.sum(axis=1))
