"""The inverse of a warp, compiled: each point takes its own number of steps, which arrays do badly."""

import numpy as np

from dtidl_bids.base.types import Array
from dtidl_bids.compute.compiled import kernel, linear_at

TOLERANCE_MM = 0.01
# Where a ventricle is pressed to a fifth of its width, each step removes only 14% of the miss.
MAX_STEPS = 80
FIRST_STEP_SIZE = 0.7


@kernel
def invert(displacement: Array, to_voxels: Array, starts: Array) -> Array:
    """The (count, 3) voxel coordinates v at which v + `to_voxels` @ displacement(v) is each of `starts`.

    By fixed-point iteration, in which a point that overshoots goes on in smaller steps.
    """
    found = starts.copy()
    miss = np.empty(3, np.float32)
    last_miss = np.empty(3, np.float32)
    tolerance = TOLERANCE_MM**2 * np.square(to_voxels).sum() / 3
    for n in range(len(found)):
        step_size = FIRST_STEP_SIZE
        last_miss[:] = 0
        for _ in range(MAX_STEPS):
            x = linear_at(displacement[0], found[n, 0], found[n, 1], found[n, 2])
            y = linear_at(displacement[1], found[n, 0], found[n, 1], found[n, 2])
            z = linear_at(displacement[2], found[n, 0], found[n, 1], found[n, 2])
            size, turn = 0.0, 0.0
            for axis in range(3):
                moved = to_voxels[axis, 0] * x + to_voxels[axis, 1] * y + to_voxels[axis, 2] * z
                miss[axis] = starts[n, axis] - found[n, axis] - moved
                size += miss[axis] ** 2
                turn += (miss[axis] + 0.5 * last_miss[axis]) * last_miss[axis]
            if turn < 0:
                step_size /= 2
            for axis in range(3):
                found[n, axis] += step_size * miss[axis]
                last_miss[axis] = miss[axis]
            if size < tolerance:
                break
    return found
