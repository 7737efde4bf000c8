"""The inner loops of motion correction and unringing, fused for the CPU. Each has a twin in torch, for the GPU."""

from typing import Any

import numba
import numpy as np
from numba import float32

from dtidl_bids.base.types import Array
from dtidl_bids.compute.compiled import cubic_at, kernel, linear_at


@numba.njit(inline="always")
def _moved(place: Array, x: Any, y: Any, z: Any, hz: Any) -> Any:
    """The rows of `place` take (x, y, z, 1, hz) to the three coordinates."""
    return (
        place[0, 0] * x + place[0, 1] * y + place[0, 2] * z + place[0, 3] + place[0, 4] * hz,
        place[1, 0] * x + place[1, 1] * y + place[1, 2] * z + place[1, 3] + place[1, 4] * hz,
        place[2, 0] * x + place[2, 1] * y + place[2, 2] * z + place[2, 3] + place[2, 4] * hz,
    )


@numba.njit(inline="always")
def _inside(at: Any, shape: Any, margin: float) -> Any:
    low = min(at[0], at[1], at[2]) >= -margin
    return low and max(at[0] - shape[0], at[1] - shape[1], at[2] - shape[2]) <= margin - 1


@numba.njit(inline="always")
def _local(field: Array, stretch: Array, n: int) -> Any:
    """Hz and the Jacobian. `stretch` holds the factors of the slopes, the Jacobian with no field, and its least."""
    if not field.size:
        return float32(0), max(stretch[3], stretch[4])
    jacobian = stretch[0] * field[1, n] + stretch[1] * field[2, n] + stretch[2] * field[3, n] + stretch[3]
    return field[0, n], max(jacobian, stretch[4])


@kernel
def place_volume(
    volume: Array, spline: Array, place: Array, stretch: Array, field: Array, out: Array, seen: Array
) -> None:
    """Fills `out` and `seen` on the reference grid, by the spline's coefficients unless they are empty."""
    n = 0
    for x in range(out.shape[0]):
        for y in range(out.shape[1]):
            for z in range(out.shape[2]):
                hz, jacobian = _local(field, stretch, n)
                at = _moved(place, float32(x), float32(y), float32(z), hz)
                value = linear_at(volume, at[0], at[1], at[2])
                if spline.size:
                    seen[x, y, z] = _inside(at, volume.shape, 1.0)
                    value = max(cubic_at(spline, at[0], at[1], at[2]), float32(0)) if value != 0 else value
                out[x, y, z] = value * jacobian
                n += 1


@kernel
def observe(
    volume: Array, points: Array, place: Array, stretch: Array, field: Array, to_slope: Array, reach: float
) -> Array:
    """As `motion._observe`. The corners of the tetrahedron lie `reach` voxels out along each axis."""
    found, r = np.empty((5, points.shape[1]), np.float32), float32(reach)
    for n in range(points.shape[1]):
        hz, jacobian = _local(field, stretch, n)
        x, y, z = at = _moved(place, points[0, n], points[1, n], points[2, n], hz)
        a, b = linear_at(volume, x + r, y + r, z + r), linear_at(volume, x + r, y - r, z - r)
        c, d = linear_at(volume, x - r, y + r, z - r), linear_at(volume, x - r, y - r, z + r)
        for row in range(4):
            mix = to_slope[row, 0] * a + to_slope[row, 1] * b + to_slope[row, 2] * c + to_slope[row, 3] * d
            found[row, n] = mix * jacobian
        found[4, n] = _inside(at, volume.shape, -0.5)
    return found


@kernel
def least_oscillating(samples: Array, blend: Array, shifts: Array) -> Array:
    """As `unring._least_oscillating`. `blend` makes the shifted copies from (lines, 7, length) `samples`."""
    lines, _, length = samples.shape
    result, copies = np.empty((lines, length), np.float32), np.empty((len(shifts), length + 8), np.float32)
    padded, steps = np.empty((7, length + 8), np.float32), np.empty(length + 7, np.float32)
    least, around = np.empty(length + 5, np.int32), (np.arange(length + 8) - 4) % length
    oscillation = np.empty(length + 5, np.float32)
    bits = oscillation.view(np.int32)
    for line in range(lines):
        for sample in range(7):
            for n in range(length + 8):
                padded[sample, n] = samples[line, sample, numba.uintp(around[n])]
        least[:] = 2**31 - 1
        for number in range(len(shifts)):
            a, b, c, d, e, f, g = blend[number]
            for n in range(length + 8):
                copies[number, n] = (a * padded[0, n] + b * padded[1, n] + c * padded[2, n] + d * padded[3, n]) + (
                    e * padded[4, n] + f * padded[5, n] + g * padded[6, n]
                )
            for n in range(length + 7):
                steps[n] = abs(copies[number, n + 1] - copies[number, n])
            for n in range(length + 5):
                oscillation[n] = steps[n] + steps[n + 1] + steps[n + 2]
            for n in range(length + 5):
                least[n] = min(least[n], numba.int32((bits[n] & ~63) | number))
        for n in range(length):
            best = numba.uintp(min(least[n], least[n + 5]) & 63)
            shift, here = shifts[best], copies[best, n + 4]
            result[line, n] = here + abs(shift) * (copies[best, numba.uintp(n + 5 - 2 * (shift > 0))] - here)
    return result
