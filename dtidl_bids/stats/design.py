"""From the columns of a study to the terms of a linear model, and the contrasts that a question asks for."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from dtidl_bids.base.types import Array
from dtidl_bids.stats.model import Contrast

OMNIBUS = "omnibus"
# Those of 10 groups. Beyond that, only the omnibus test is made.
MAX_PAIRS = 45
# From so many people on, a curve is a cubic and not a parabola, and then a cubic spline with knots at the tertiles:
# two, three or five terms, so that each has 13 people or more (Harrell 2015, section 4.4, asks for about 15).
CUBIC_FROM = 40
SPLINE_FROM = 100


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers; or with `levels`, the number of each scan's level. A curve has `curve_terms` over 1."""

    name: str
    values: Array
    levels: tuple[str, ...] = ()
    curve_terms: int = 1

    def curved(self, people: int) -> "Column":
        terms = 5 if people >= SPLINE_FROM else 3 if people >= CUBIC_FROM else 2
        return replace(self, curve_terms=max(min(terms, len(np.unique(self.values)) - 1), 1))

    def at(self, scans: Array) -> "Column":
        return replace(self, values=self.values[scans])

    def terms(self) -> Array:
        """(scans, terms), centred and on about unit scale. The first level has no term."""
        if self.levels:
            terms = (self.values[:, None] == np.arange(1, len(self.levels))).astype(float)
            return terms - terms.mean(axis=0)
        line = (self.values - self.values.mean()) / self.unit
        bends = [(line - knot).clip(0) ** 3 for knot in np.quantile(line, [1 / 3, 2 / 3])]
        terms = np.column_stack([line, line**2, line**3, *bends][: self.curve_terms])
        return terms - terms.mean(axis=0)

    @property
    def unit(self) -> float:
        """What a step of 1 in the first term is, in the column's own units."""
        return 1.0 if self.levels else float(self.values.std() or 1)

    @property
    def shape(self) -> str:
        if self.levels:
            return f"{len(self.levels)} categories"
        return {1: "a number", 2: "a parabola", 3: "a cubic"}.get(self.curve_terms, "a cubic spline")

    def described(self) -> str:
        return f"{self.name} ({self.shape})"


@dataclass(frozen=True, eq=False)
class Step:
    """The slope of a number, or one level against another. `weights` are over the column's terms."""

    column: Column
    weights: Array
    levels: tuple[int, ...] = ()  # from, to

    @property
    def name(self) -> str:
        return " - ".join(self.column.levels[level] for level in self.levels[::-1]) or self.column.name

    def covers(self) -> Array:
        return np.isin(self.column.values, self.levels) if self.levels else np.ones(len(self.column.values), bool)


@dataclass(frozen=True, eq=False)
class Question(Contrast):
    """A contrast with what it means: a step in each tested column, or none for the omnibus test."""

    steps: tuple[Step, ...] = ()


def matrix(covariates: list[Column], scans: int) -> Array:
    return np.hstack([np.ones((scans, 1)), *(column.terms() for column in covariates)])


def questions(tested: list[Column], covariates: list[Column]) -> list[Question]:
    """Of one column, or of the interaction of two: the omnibus test where it has several terms, and then each pair."""
    scans = len(tested[0].values)
    terms = tested[0].terms()
    nuisance = matrix(covariates, scans)
    if len(tested) == 2:
        terms = (terms[:, :, None] * tested[1].terms()[:, None]).reshape(scans, -1)
        nuisance = matrix([*tested, *covariates], scans)
    levels = np.column_stack([column.values if column.levels else np.zeros(scans) for column in tested])
    groups = np.unique(levels, axis=0, return_inverse=True)[1].ravel()

    asked = [Question(OMNIBUS, terms, nuisance, groups)] if terms.shape[1] > 1 else []
    choices = [_steps(column) for column in tested]
    for steps in itertools.product(*choices) if math.prod(map(len, choices)) <= MAX_PAIRS else ():
        weights = steps[0].weights if len(steps) == 1 else np.kron(steps[0].weights, steps[1].weights)
        own = terms @ weights / (weights @ weights)
        others = terms @ linalg.null_space(weights[None])
        covered = np.all([step.covers() for step in steps], axis=0)
        name = " : ".join(step.name for step in steps)
        asked.append(Question(name, own[:, None], np.hstack([nuisance, others]), np.where(covered, groups, -1), steps))
    return asked


def _steps(column: Column) -> list[Step]:
    if not column.levels:
        return [Step(column, np.array([1 / column.unit]))] if column.curve_terms == 1 else []
    of_level = np.eye(len(column.levels))[:, 1:]
    pairs = itertools.combinations(range(len(column.levels)), 2)
    return [Step(column, of_level[second] - of_level[first], (first, second)) for first, second in pairs]


def explained(tested: Column, covariates: list[Column]) -> float:
    """The largest share of the variance of the number, or of being in any one group, that the covariates explain beyond
    what so many terms would by chance."""
    design = matrix(covariates, len(tested.values))
    values = tested.values[:, None] == np.arange(len(tested.levels)) if tested.levels else tested.values[:, None]
    values = values.astype(float)
    fitted, _, rank, _ = np.linalg.lstsq(design, values, rcond=None)
    left = np.square(values - design @ fitted).sum(axis=0) / max(len(values) - rank, 1)
    return float((1 - left / values.var(axis=0, ddof=1)).max())
