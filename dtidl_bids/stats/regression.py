"""Least squares at many places at once, each with its own missing scans."""

from collections.abc import Iterator

import numpy as np

from dtidl_bids.base.types import Array

# With fewer degrees of freedom, a place is not tested.
MIN_FREEDOM = 4
# Places are worked through in blocks whose largest array has about this many numbers (16 MB).
BLOCK_NUMBERS = 1 << 21
# A sum of squares below this is rounding, for columns of about unit scale.
NEGLIGIBLE = 1e-8
# What all places share is estimated from at most this many.
SAMPLED_PLACES = 400


def sample_of(values: Array) -> Array:
    """Evenly spaced places of `values` (scans, places)."""
    return values[:, :: -(-values.shape[1] // SAMPLED_PLACES)]


def blocks(places: int, numbers_a_place: int) -> Iterator[slice]:
    size = max(BLOCK_NUMBERS // numbers_a_place, 1)
    return (slice(start, start + size) for start in range(0, places, size))


def patterns_of(seen: Array) -> tuple[Array, Array]:
    """The different rows of `seen` (places, scans), and the number of each place's. Places that lack the same scans
    share their algebra."""
    packed = np.ascontiguousarray(np.packbits(seen, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
    return seen[first], pattern


def whitening_of(design: Array) -> Array:
    """(..., terms, terms), which makes `design` (..., scans, terms) orthonormal. A needless term gets zeros."""
    sizes, axes = np.linalg.eigh(design.swapaxes(-1, -2) @ design)
    scales = (sizes > NEGLIGIBLE) / np.sqrt(sizes.clip(NEGLIGIBLE))
    return axes * scales[..., None, :]


def rank_of(whitening: Array) -> Array:
    return np.count_nonzero(whitening.any(axis=-2), axis=-1)


def project(values: Array, basis: Array) -> tuple[Array, Array]:
    """Of `values` (places, scans) in `basis` (places, scans, terms): coordinates (places, terms), and residuals."""
    coordinates = (values[:, None] @ basis)[:, 0]
    residuals = values - (basis @ coordinates[..., None])[..., 0]
    # What is left of a constant is rounding, and must not be tested.
    residuals[np.square(residuals).sum(axis=1) < 1e-20 * np.square(values).sum(axis=1)] = 0
    return coordinates, residuals
