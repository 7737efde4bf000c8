"""Matching the intensity of runs, and undoing signal drift within each (Vos et al. 2017), from the b0 volumes."""

import numpy as np
from numpy.polynomial import Polynomial

from dtidl_bids.base.types import Array
from dtidl_bids.core.scan import Scan


def drift_order(is_b0: Array) -> int:
    """0 unless b0 volumes stand in three or more places over at least half the run; quadratic from five places."""
    positions = np.flatnonzero(is_b0)
    places = 1 + int((np.diff(positions) > 1).sum())
    if places < 3 or np.ptp(positions) < len(is_b0) / 2:
        return 0
    return 2 if places >= 5 and np.ptp(positions) >= 0.8 * len(is_b0) else 1


def gains(scan: Scan, run_numbers: Array, mask: Array, drift: bool) -> Array:
    """The factor for each volume that brings its run's b0 level to that at the start of the first run.

    A run with no b0 keeps its scale.
    """
    is_b0 = scan.gradients.is_b0
    levels = np.full(len(is_b0), np.nan)
    for run in np.unique(run_numbers[is_b0]):
        volumes = np.flatnonzero(run_numbers == run)
        measured = volumes[is_b0[volumes]]
        means = np.array([scan.data[..., number][mask].mean(dtype=np.float64) for number in measured])
        order = drift_order(is_b0[volumes]) if drift else 0
        levels[volumes] = Polynomial.fit(measured, means, order)(volumes) if order else means.mean()
    known = levels > 0
    return np.where(known, levels[known.argmax()] / np.where(known, levels, 1), 1.0)
