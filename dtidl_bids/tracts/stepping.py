"""The compiled walk of streamlines along their courses. All is in mm along the array's axes."""

from typing import Any

import numba
import numpy as np

from dtidl_bids.base.types import Array
from dtidl_bids.compute.compiled import cell, kernel

MAX_STEPS = 260
# A streamline may go on for this many steps of 1 mm once its course has ended.
OVERRUN = 8
# In places of a course, which are 2 mm apart.
SHORT_BY = 6
# A point that is kept is the mean of the steps up to this many to each side, which takes the jitter out.
SMOOTHING = 2


@numba.njit(inline="always")
def _dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@numba.njit(inline="always")
def _plus(a: Any, factor: float, b: Any) -> Any:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@numba.njit(inline="always")
def _unit(a: Any) -> Any:
    return _plus((0.0, 0.0, 0.0), 1 / np.sqrt(_dot(a, a) + 1e-12), a)


@numba.njit(inline="always")
def _row(points: Array, n: int) -> Any:
    return float(points[n, 0]), float(points[n, 1]), float(points[n, 2])


@numba.njit(inline="always")
def _look_up(field: Array, sizes: Any, at: Any, found: Array) -> None:
    x, x1, u = cell(np.float32(at[0] / sizes[0]), field.shape[0] - 1)
    y, y1, v = cell(np.float32(at[1] / sizes[1]), field.shape[1] - 1)
    z, z1, w = cell(np.float32(at[2] / sizes[2]), field.shape[2] - 1)
    for c in range(7):
        a, b, d, e = field[x, y, z, c], field[x, y1, z, c], field[x1, y, z, c], field[x1, y1, z, c]
        a, b = a + w * (field[x, y, z1, c] - a), b + w * (field[x, y1, z1, c] - b)
        d, e = d + w * (field[x1, y, z1, c] - d), e + w * (field[x1, y1, z1, c] - e)
        a, d = a + v * (b - a), d + v * (e - d)
        found[c] = a + u * (d - a)


@numba.njit(inline="always")
def _times(m: Array, a: Any) -> Any:
    return _dot((m[0], m[1], m[2]), a), _dot((m[1], m[3], m[4]), a), _dot((m[2], m[4], m[5]), a)


@kernel
def _walk(
    field: Array, sizes: Any, course: Array, place: int, at: Any, limits: Any, rng: Any, here: Array, line: Array
) -> tuple[int, int]:
    """Toward the course's end. Returns the number of rows put in `line`, and the place on the course reached.

    A row is a point, and the share of the matrix's trace that lies along the way taken there.
    """
    heading, overrun, last = (0.0, 0.0, 0.0), 0, len(course) - 2
    for step in range(MAX_STEPS):
        _look_up(field, sizes, at, here)
        tangent = _unit(_plus(_row(course, place + 1), -1.0, _row(course, place)))
        while place < last and _dot(_plus(at, -1.0, _row(course, place + 1)), tangent) > 0:
            place += 1
            tangent = _unit(_plus(_row(course, place + 1), -1.0, _row(course, place)))
        offset = _plus(at, -1.0, _row(course, place + 1))
        ahead = _dot(offset, tangent)
        offset = _plus(offset, -ahead, tangent)
        overrun += ahead > 0
        astray = _dot(offset, offset) / limits.radius**2
        if here[6] < limits.stop_fa or astray > 1 or overrun > OVERRUN:
            return step, place
        expected = _unit(_plus(tangent, -limits.homing * astray / limits.radius, offset))
        noise = rng.random() - 0.5, rng.random() - 0.5, rng.random() - 0.5
        wanted = _unit(_plus(_plus(heading, limits.guidance, expected), limits.noise, noise))
        allowed = _times(here, wanted)
        support, allowed = _dot(allowed, wanted), _unit(allowed)
        if support < limits.least_support or (step and _dot(allowed, heading) < limits.least_cosine):
            return step, place
        line[step, 0], line[step, 1], line[step, 2] = at
        line[step, 3] = _dot(_times(here, allowed), allowed) / (here[0] + here[3] + here[5])
        heading, at = allowed, _plus(_plus(at, 1.0, allowed), limits.jitter, noise)
    return MAX_STEPS, place


@kernel
def grow(field: Array, sizes: Any, course: Array, trunk: Any, limits: Any, rng: Any) -> tuple[Array, Array]:
    """The points, 2 mm apart, and their counts, of streamlines that span the places `trunk` of the course.

    `field` is (X, Y, Z, 7): a matrix that keeps the directions which the data allow, and then FA.
    """
    points, counts = np.empty((limits.quota * MAX_STEPS, 3), np.float32), np.empty(limits.quota, np.int64)
    ahead, behind = np.empty((MAX_STEPS, 4), np.float32), np.empty((MAX_STEPS, 4), np.float32)
    here, backward, last, total, found = np.empty(7, np.float32), course[::-1].copy(), len(course) - 2, 0, 0
    for tried in range(limits.seeds):
        if found == limits.quota:
            break
        # The first half of the seeds are for streamlines that go nearly all the way, which short ones would crowd out.
        span = trunk if 2 * tried >= limits.seeds else (min(trunk[0], SHORT_BY), max(trunk[1], last - SHORT_BY))
        place = int(rng.random() * (last + 1))
        scatter = rng.standard_normal(), rng.standard_normal(), rng.standard_normal()
        seed = _plus(_row(course, place), limits.scatter * limits.radius, scatter)
        _look_up(field, sizes, seed, here)
        if here[6] < limits.seed_fa:
            continue
        later, reached = _walk(field, sizes, course, place, seed, limits, rng, here, ahead)
        if not later or reached < span[1]:
            continue
        earlier, reached = _walk(field, sizes, backward, last - place, seed, limits, rng, here, behind)
        if not earlier or last - reached > span[0] or earlier + later < 4:
            continue
        if ahead[:later, 3].sum() + behind[:earlier, 3].sum() < limits.least_mean_share * (earlier + later):
            continue
        before = total
        for step in range(1 - earlier, later, 2):
            reach = min(SMOOTHING, step + earlier - 1, later - 1 - step)
            points[total] = 0
            for near in range(step - reach, step + reach + 1):
                for axis in range(3):
                    points[total, axis] += (behind[-near, axis] if near < 0 else ahead[near, axis]) / (2 * reach + 1)
            total += 1
        counts[found] = total - before
        found += 1
    return points[:total].copy(), counts[:found]
