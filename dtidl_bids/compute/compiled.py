"""Interpolation compiled for the CPU, where torch's is not vectorised. Points are (3, count) voxel coordinates."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import float32, uintp

from dtidl_bids.base.types import Array


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    options: dict[str, Any] = {"nogil": True, "fastmath": {"contract", "reassoc"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # There is no folder to keep it in, so each process compiles it.
        return numba.njit(**options)(function)


@numba.njit(inline="always")
def cell(position: Any, last: int) -> tuple[Any, Any, Any]:
    """The voxels below and above, and the share of the upper. A coordinate that is not a number counts as 0."""
    held: Any = min(position, float32(last)) if position > 0 else float32(0)
    # Unsigned, so that indexing need not test for negative numbers.
    below = uintp(held)
    return below, min(below + uintp(1), uintp(last)), held - float32(below)


@kernel
def linear(volumes: Array, points: Array, values: Array, slopes: Array) -> None:
    """Fills (channels, count) values and, unless it is empty, their (3, channels, count) derivatives."""
    last = volumes.shape[1] - 1, volumes.shape[2] - 1, volumes.shape[3] - 1
    for n in range(points.shape[1]):
        x, x1, u = cell(points[0, n], last[0])
        y, y1, v = cell(points[1, n], last[1])
        z, z1, w = cell(points[2, n], last[2])
        for c in range(len(volumes)):
            a, b, d, e = volumes[c, x, y, z], volumes[c, x, y1, z], volumes[c, x1, y, z], volumes[c, x1, y1, z]
            da, db = volumes[c, x, y, z1] - a, volumes[c, x, y1, z1] - b
            dd, de = volumes[c, x1, y, z1] - d, volumes[c, x1, y1, z1] - e
            a, b, d, e = a + w * da, b + w * db, d + w * dd, e + w * de
            near, far = a + v * (b - a), d + v * (e - d)
            values[c, n] = near + u * (far - near)
            if slopes.size:
                rise = da + v * (db - da)
                slopes[0, c, n] = (far - near) * (points[0, n] > 0)
                slopes[1, c, n] = (b - a + u * (e - d - (b - a))) * (points[1, n] > 0)
                slopes[2, c, n] = (rise + u * (dd + v * (de - dd) - rise)) * (points[2, n] > 0)


@numba.njit(inline="always")
def _taps(t: Any) -> tuple[Any, Any, Any, Any]:
    rest, sixth, half, peak = float32(1) - t, float32(1 / 6), float32(0.5), float32(2 / 3)
    second, third = peak + t * t * (half * t - float32(1)), peak + rest * rest * (half * rest - float32(1))
    return sixth * rest * rest * rest, second, third, sixth * t * t * t


@kernel
def cubic(coefficients: Array, points: Array) -> Array:
    """The spline's coefficients reach one place before the first voxel and two after the last."""
    values, (nx, ny, nz) = np.empty(points.shape[1], np.float32), coefficients.shape
    for n in range(len(values)):
        (x, _, u), (y, _, v), (z, _, w) = (
            cell(points[0, n], nx - 4),
            cell(points[1, n], ny - 4),
            cell(points[2, n], nz - 4),
        )
        along_x, along_y, along_z, total = _taps(u), _taps(v), _taps(w), float32(0)
        for i in range(4):
            for j in range(4):
                line = float32(0)
                for k in range(4):
                    line += along_z[k] * coefficients[x + uintp(i), y + uintp(j), z + uintp(k)]
                total += along_x[i] * along_y[j] * line
        values[n] = total
    return values
