"""Many streamlines as one array of points, so that a test of them all is one array operation."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dtidl_bids.base.types import Array


@dataclass(frozen=True, eq=False)
class Streamlines:
    points: Array
    counts: Array

    @classmethod
    def of(cls, lines: Iterable[Array]) -> "Streamlines":
        lines = list(lines)
        points = np.concatenate([np.zeros((0, 3), np.float32), *lines], dtype=np.float32)
        return cls(points, np.array([len(line) for line in lines], dtype=int))

    @classmethod
    def join(cls, parts: Iterable["Streamlines"]) -> "Streamlines":
        parts = [cls.of([]), *parts]
        return cls(np.concatenate([part.points for part in parts]), np.concatenate([part.counts for part in parts]))

    def __len__(self) -> int:
        return len(self.counts)

    def lines(self) -> list[Array]:
        return np.split(self.points, self.starts[1:]) if len(self) else []

    @cached_property
    def starts(self) -> Array:
        return np.cumsum(self.counts) - self.counts

    @property
    def ends(self) -> tuple[Array, Array]:
        return self.points[self.starts], self.points[self.starts + self.counts - 1]

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        return np.minimum.reduceat(self.points, self.starts), np.maximum.reduceat(self.points, self.starts)

    @cached_property
    def lengths(self) -> Array:
        return np.add.reduceat(np.linalg.norm(self._steps(), axis=1), self.starts)

    @property
    def travel(self) -> Array:
        """How far each goes along each axis, there and back."""
        return np.add.reduceat(np.abs(self._steps()), self.starts)

    def _steps(self) -> Array:
        steps = np.diff(self.points, axis=0, prepend=self.points[:1])
        steps[self.starts] = 0
        return steps

    def positions(self) -> Array:
        """Each point's number within its streamline."""
        return np.arange(len(self.points)) - np.repeat(self.starts, self.counts)

    def mean(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts) / self.counts

    def mean_position(self, chosen: Array) -> Array:
        """Where along each streamline its chosen points lie; NaN if it has none."""
        found = self.mean(chosen.astype(float))
        return self.mean(self.positions() * chosen) / np.where(found > 0, found, np.nan)

    def finer(self, parts: int) -> "Streamlines":
        """With each step cut into equal parts."""
        steps = np.roll(self._steps(), -1, axis=0)
        points = self.points[:, None] + steps[:, None] * (np.arange(parts, dtype=np.float32) / parts)[:, None]
        kept = np.ones(points.shape[:2], dtype=bool)
        kept[self.starts + self.counts - 1, 1:] = False
        return Streamlines(points[kept], (self.counts - 1) * parts + 1)

    def tangents(self, numbers: Array) -> Array:
        """Unit vectors, at the points of these numbers."""
        later = numbers + np.isin(numbers, self.starts)
        steps = self.points[later] - self.points[later - 1]
        return steps / np.linalg.norm(steps, axis=1, keepdims=True).clip(1e-9)

    def take(self, numbers: Array, reverse: Array | None = None) -> "Streamlines":
        counts = self.counts[numbers]
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        if reverse is not None:
            within = np.where(np.repeat(reverse, counts), np.repeat(counts, counts) - 1 - within, within)
        return Streamlines(self.points[np.repeat(self.starts[numbers], counts) + within], counts)


@dataclass(frozen=True, eq=False)
class Tractogram:
    """The same streamlines in two frames."""

    in_scanner: Streamlines
    in_template: Streamlines
