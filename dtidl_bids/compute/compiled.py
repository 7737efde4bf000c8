"""Interpolation and blurring compiled for the CPU, where torch's are slow. Points are (3, count) voxel coordinates."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import float32, uintp

from dtidl_bids.base.types import Array


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    options: dict[str, Any] = {"nogil": True, "fastmath": {"contract", "reassoc"}, "error_model": "numpy"}
    # numba notices a change of the kernel's own file alone, and the kernels of other files take in this one's.
    function.__qualname__ += f"_{zlib.crc32(Path(__file__).read_bytes()):08x}"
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


@numba.njit(inline="always")
def linear_at(volume: Array, i: Any, j: Any, k: Any) -> Any:
    x, x1, u = cell(i, volume.shape[0] - 1)
    y, y1, v = cell(j, volume.shape[1] - 1)
    z, z1, w = cell(k, volume.shape[2] - 1)
    a, b, d, e = volume[x, y, z], volume[x, y1, z], volume[x1, y, z], volume[x1, y1, z]
    a, b = a + w * (volume[x, y, z1] - a), b + w * (volume[x, y1, z1] - b)
    d, e = d + w * (volume[x1, y, z1] - d), e + w * (volume[x1, y1, z1] - e)
    a, d = a + v * (b - a), d + v * (e - d)
    return a + u * (d - a)


@numba.njit(inline="always")
def cubic_at(coefficients: Array, i: Any, j: Any, k: Any) -> Any:
    """The spline's coefficients reach one place before the first voxel and two after the last."""
    x, _, u = cell(i, coefficients.shape[0] - 4)
    y, _, v = cell(j, coefficients.shape[1] - 4)
    z, _, w = cell(k, coefficients.shape[2] - 4)
    along_x, along_y, along_z, total = _taps(u), _taps(v), _taps(w), float32(0)
    for a in range(4):
        for b in range(4):
            line = float32(0)
            for c in range(4):
                line += along_z[c] * coefficients[x + uintp(a), y + uintp(b), z + uintp(c)]
            total += along_x[a] * along_y[b] * line
    return total


@kernel
def cubic(coefficients: Array, points: Array) -> Array:
    values = np.empty(points.shape[1], np.float32)
    for n in range(len(values)):
        values[n] = cubic_at(coefficients, points[0, n], points[1, n], points[2, n])
    return values


@numba.njit(inline="always")
def _add(target: Array, weight: Any, source: Array) -> None:
    for n in range(len(target)):
        target[n] += weight * source[n]


@kernel
def blur(volume: Array, first: Array, second: Array, third: Array, out: Array) -> None:
    """Multiply `out` by the convolution with odd taps along each axis, taking zeros beyond the faces."""
    nx, ny, nz = volume.shape
    rx, ry, rz = len(first) // 2, len(second) // 2, len(third) // 2
    size, width = ny * nz, nz + rz
    # Zeros around and between the rows let each tap be one pass over the whole plane.
    plane, spaced = np.zeros(size + 2 * ry * nz, np.float32), np.zeros(ny * width + 2 * rz, np.float32)
    rows, total, flat = np.empty(size, np.float32), np.empty(ny * width, np.float32), volume.reshape(nx, size)
    for x in range(nx):
        plane[:], rows[:], total[:] = 0, 0, 0
        for near in range(max(x - rx, 0), min(x + rx + 1, nx)):
            _add(plane[ry * nz : ry * nz + size], first[near - x + rx], flat[near])
        for tap in range(len(second)):
            _add(rows, second[tap], plane[tap * nz :])
        for y in range(ny):
            for z in range(nz):
                spaced[uintp(rz + y * width + z)] = rows[uintp(y * nz + z)]
        for tap in range(len(third)):
            _add(total, third[tap], spaced[tap:])
        for y in range(ny):
            for z in range(nz):
                out[x, y, z] *= total[uintp(y * width + z)]
