"""Finding where the gain jumps within a run, as it does when series that were scaled apart are joined."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dtidl_bids.base.types import Array
from dtidl_bids.core.gradients import Gradients, quadratic_terms

# In logs. Drift, which reaches 10% over a long run, looks like a step of half that.
MIN_STEP = 0.07
MIN_T = 5.0
MAX_STEPS = 5


@dataclass(frozen=True)
class Step:
    """From volume `start` on, the log level is `size` higher. It is `certain` if b0 volumes measure it."""

    start: int
    size: float
    certain: bool


def unexplained(levels: Array, table: Gradients) -> Array:
    """How far each of a shell's log levels is from the others, less what the head's overall anisotropy explains."""
    offsets = levels - (np.median(levels) if len(levels) > 2 else levels[0])
    if len(levels) < 12 or table.is_b0.any():
        return offsets
    hat = quadratic_terms(table.bvecs) @ np.linalg.pinv(quadratic_terms(table.bvecs))
    left_out = (levels - hat @ levels) / np.maximum(1 - hat.diagonal(), 0.1)
    return np.where(np.abs(left_out) < np.abs(offsets), left_out, offsets)


def find(levels: Array, table: Gradients) -> list[Step]:
    """From each volume's log level. Steps are added one by one while they explain much."""
    groups = [volumes for volumes in (np.flatnonzero(table.is_b0), *table.shells()) if len(volumes)]
    places, starts = np.arange(len(levels)), list[int]()
    members = np.stack([np.isin(places, volumes) for volumes in groups], axis=1)

    def fit(trial: list[int]) -> tuple[float, Array, Array]:
        """The squared error, and the steps' sizes and standard errors."""
        design = np.c_[places[:, None] >= trial, members].astype(float)
        if np.linalg.matrix_rank(design) < design.shape[1]:
            return np.inf, np.zeros(len(trial)), np.ones(len(trial))
        solver = np.linalg.pinv(design)
        error = float(np.square(levels - design @ solver @ levels).sum())
        deviation = max(np.sqrt(error / max(len(levels) - design.shape[1], 1)), 0.01)
        return error, (solver @ levels)[: len(trial)], deviation * np.linalg.norm(solver[: len(trial)], axis=1)

    found: list[int] = []
    for _ in range(min(MAX_STEPS, len(levels) - len(groups) - 2)):
        # Among equals, a series begins with its b0.
        starts.append(min(range(1, len(levels)), key=lambda s: (round(fit([*starts, s])[0], 9), not table.is_b0[s])))
        _, sizes, errors = fit(starts)
        if (np.abs(sizes) > np.maximum(MIN_STEP, MIN_T * errors)).all():
            found = sorted(starts)
    edges = [0, *found, len(levels)]
    if min(np.diff(edges)) < 2:
        # A single odd volume is no step.
        return []
    parts = [places[start:stop] for start, stop in pairwise(edges)]
    return [
        Step(start, float(size), _measured(levels, groups, table, before, after, size))
        for start, size, before, after in zip(found, fit(found)[1] if found else (), parts, parts[1:], strict=False)
    ]


def _measured(levels: Array, groups: list[Array], table: Gradients, before: Array, after: Array, size: float) -> bool:
    """Whether both sides have b0 and weighted volumes, and every kind that they share shows the same step."""
    if not all(0 < table.is_b0[side].sum() < len(side) for side in (before, after)):
        return False
    sides = [(np.intersect1d(volumes, before), np.intersect1d(volumes, after)) for volumes in groups]
    steps = [
        np.median(levels[second]) - np.median(levels[first]) for first, second in sides if len(first) and len(second)
    ]
    return bool(np.abs(np.array(steps) - size).max() < 0.03 + 0.1 * abs(size))
