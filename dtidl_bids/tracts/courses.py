"""Where a tract is expected to run: its core, and the fans at its ends, in MNI mm."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from dtidl_bids.base.types import Array
from dtidl_bids.tracts.streamlines import Streamlines

Knots = tuple[tuple[float, ...], ...]
SPACING_MM = 2.0
# A branch bends away from the core over about this many of its points.
BEND_POINTS = 4
MIRROR = np.array([-1.0, 1, 1])


@dataclass(frozen=True)
class Corridor:
    """Each branch of a fan is written from where it leaves the core, outward.

    A commissure is written from the midline to the left, and has a fan at its end alone.
    """

    core: Knots
    start_fan: tuple[Knots, ...]
    end_fan: tuple[Knots, ...]
    radius: float
    commissure: bool = False

    def mirrored(self) -> "Corridor":
        start, end = (tuple(map(_mirrored, fan)) for fan in (self.start_fan, self.end_fan))
        return replace(self, core=_mirrored(self.core), start_fan=start, end_fan=end)

    def line(self, count: int | None = None) -> Array:
        """Evenly spaced points of the whole core."""
        knots = np.array(self.core)
        return curve(np.r_[knots[:0:-1], knots * MIRROR] if self.commissure else knots, count)

    def fork(self) -> int:
        """The number of a point of the core, as written, that lies between the two fans."""
        core = curve(np.array(self.core))
        early, late = ([_nearest(core, branch[0]) for branch in fan] for fan in (self.start_fan, self.end_fan))
        if early and late and max(early) > min(late):
            raise ValueError("its start_fan leaves the core beyond its end_fan")
        return (max(early) + min(late, default=len(core) - 1)) // 2 if early else 0

    def draw(self, count: int, rng: np.random.Generator) -> Streamlines:
        """Courses that fill the fans."""
        core, fork, courses = curve(np.array(self.core)), self.fork(), []
        ways = _tails(core[fork::-1], self.start_fan), _tails(core[fork:], self.end_fan)
        for _ in range(count):
            start, end = (_between(tails, rng) for tails in ways)
            courses.append(np.r_[end[:0:-1], end * MIRROR] if self.commissure else np.r_[start[:0:-1], end])
        return Streamlines.of(courses)


def curve(knots: Array, count: int | None = None) -> Array:
    """Evenly spaced points, by default SPACING_MM apart, on a smooth curve through the knots."""
    along = _distances(knots)
    fine = CubicSpline(along, knots, bc_type="natural")(np.linspace(0, along[-1], 400))
    along = _distances(fine)
    wanted = np.linspace(0, along[-1], count or max(round(along[-1] / SPACING_MM), 1) + 1)
    return np.stack([np.interp(wanted, along, axis) for axis in fine.T], axis=1)


def _distances(points: Array) -> Array:
    return np.r_[0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum()]


def _mirrored(knots: Knots) -> Knots:
    return tuple((-x, y, z) for x, y, z in knots)


def _nearest(line: Array, point: tuple[float, ...]) -> int:
    return int(np.linalg.norm(line - point, axis=1).argmin())


def _tails(core: Array, fan: tuple[Knots, ...]) -> list[Array]:
    trunks = (core[: max(_nearest(core, branch[0]) - BEND_POINTS + 1, 0) : 2] for branch in fan)
    return [core, *(curve(np.r_[trunk, branch]) for trunk, branch in zip(trunks, fan, strict=True))]


def _between(tails: list[Array], rng: np.random.Generator) -> Array:
    """A mix of two, at equal distances along them, so that what they share stays where it is."""
    first, second = (tails[number] for number in rng.integers(len(tails), size=2))
    share = rng.uniform(0, 0.5)
    steps = np.arange(round((1 - share) * len(first) + share * len(second)))
    return (1 - share) * first[steps.clip(max=len(first) - 1)] + share * second[steps.clip(max=len(second) - 1)]
