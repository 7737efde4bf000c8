"""From columns of text to the numbers of a linear model."""

import re
from dataclasses import dataclass

import numpy as np
from scipy import stats

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array

# Sites are often numbered, and site 3 is not three times site 1.
CATEGORY_NAMES = re.compile(r"(.*[\W_])?(site|scanner|cent(er|re)|batch)[\W_]?(id|code|no|number)?", re.I)
BASELINES = re.compile(r"(healthy[\W_]?)?(controls?|ctrl|ctl|con|hc|nc|cn|td|healthy|normal|placebo|no|false)", re.I)
# The share of the tested column's variance that the covariates may explain.
CONFOUNDED, ENTANGLED = 0.9, 0.5
IMBALANCE_P = 0.05


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers; or with `levels`, the number of each subject's level."""

    name: str
    values: Array
    levels: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, cells: list[str], numbers: list[float | None]) -> "Column":
        """`numbers` are the cells' values, where they have one. Case does not tell levels apart."""
        if not CATEGORY_NAMES.fullmatch(name):
            if None not in numbers:
                return cls(name, np.array(numbers))
            if len(set(numbers) - {None}) > 2 and numbers.count(None) < len(numbers) / 2:
                raise DataError(f"its column {name} holds numbers, and also {cells[numbers.index(None)]!r}")
        return cls.of_levels(name, cells)

    @classmethod
    def of_levels(cls, name: str, cells: list[str]) -> "Column":
        spelt = {cell.casefold(): cell for cell in reversed(cells)}
        order = sorted(spelt, key=lambda level: (not BASELINES.fullmatch(level), level))
        return cls(
            name, np.array([order.index(cell.casefold()) for cell in cells]), tuple(map(spelt.__getitem__, order))
        )

    def terms(self) -> Array:
        if self.levels:
            return (self.values[:, None] == np.arange(1, len(self.levels))).astype(float)
        return ((self.values - self.values.mean()) / (self.values.std() or 1))[:, None]

    def described(self) -> str:
        return f"{self.name} ({len(self.levels)} categories)" if self.levels else f"{self.name} (a number)"


def matrix(covariates: list[Column], subjects: int) -> Array:
    return np.hstack([np.ones((subjects, 1)), *(column.terms() for column in covariates)])


def explained(tested: Column, covariates: list[Column]) -> float:
    """The share of its variance, beyond what so many terms would explain by chance."""
    design, values = matrix(covariates, len(tested.values)), tested.values.astype(float)
    fitted, _, rank, _ = np.linalg.lstsq(design, values, rcond=None)
    return float(1 - np.square(values - design @ fitted).sum() / max(len(values) - rank, 1) / values.var(ddof=1))


def goes_with(tested: Array, fact: Column) -> bool:
    """Whether a fact about the scans differs between the groups, or with the tested number."""
    if len(np.unique(fact.values)) < 2 or len(np.unique(tested)) < 2:
        return False
    if not fact.levels:
        return bool(stats.spearmanr(tested, fact.values).pvalue < IMBALANCE_P)
    return bool(stats.kruskal(*(tested[fact.values == level] for level in np.unique(fact.values))).pvalue < IMBALANCE_P)
