"""Small tests of a study's design: whether two columns go together, and whether a line fits a covariate."""

import numpy as np
from scipy import stats

from dtidl_bids.base.types import Array
from dtidl_bids.stats.design import Column, matrix
from dtidl_bids.stats.regression import MIN_FREEDOM


def association(one: Column, other: Column) -> float:
    """p by Fisher's or chi-square for two sets of categories, Kruskal and Wallis's for one, else Spearman's."""
    if min(len(np.unique(column.values)) for column in (one, other)) < 2:
        return 1.0
    if one.levels and other.levels:
        counts = stats.contingency.crosstab(one.values, other.values).count
        test = stats.fisher_exact if counts.shape == (2, 2) else stats.chi2_contingency
        return float(test(counts).pvalue)
    if not one.levels and not other.levels:
        return float(stats.spearmanr(one.values, other.values).pvalue)
    groups, numbers = (one, other) if one.levels else (other, one)
    return float(stats.kruskal(*(numbers.values[groups.values == level] for level in np.unique(groups.values))).pvalue)


def misfit(level: Array, column: Column, model: list[Column]) -> tuple[float, float]:
    """p of the F tests that a curve of `column`, and that a category for each of its values, explain more of `level`
    (people,) than `model` does."""
    design = matrix(model, len(level))
    values = np.unique(column.values)
    as_curve = _gain(level, design, column.curved(len(level)).terms())
    if len(values) > len(level) / 2:
        return as_curve, 1.0
    return as_curve, _gain(level, design, column.values[:, None] == values)


def _gain(level: Array, design: Array, further: Array) -> float:
    squares = []
    ranks = []
    for terms in (design, np.hstack([design, further])):
        fitted, _, rank, _ = np.linalg.lstsq(terms, level, rcond=1e-9)
        squares.append(np.square(level - terms @ fitted).sum())
        ranks.append(rank)
    added = ranks[1] - ranks[0]
    freedom = len(level) - ranks[1]
    if not added or freedom < MIN_FREEDOM or not squares[1]:
        return 1.0
    return float(stats.f.sf((squares[0] - squares[1]) / added / (squares[1] / freedom), added, freedom))
