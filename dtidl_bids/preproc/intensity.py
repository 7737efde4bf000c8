"""Matching the intensity of runs, and undoing signal drift within each (Vos et al. 2017), from the b0 volumes."""

import numpy as np
from numpy.polynomial import Polynomial

from dtidl_bids.base.types import Array
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.core.scan import Scan
from dtidl_bids.preproc.gain_steps import MIN_STEP


def drift_order(is_b0: Array) -> int:
    """0 unless b0 volumes stand in three or more places over at least half the run; quadratic from five places."""
    positions = np.flatnonzero(is_b0)
    places = 1 + int((np.diff(positions) > 1).sum())
    if places < 3 or np.ptp(positions) < len(is_b0) / 2:
        return 0
    return 2 if places >= 5 and np.ptp(positions) >= 0.8 * len(is_b0) else 1


def gains(scan: Scan, run_numbers: Array, mask: Array, drift: bool) -> Array:
    """The factor for each volume that brings its run's b0 level to that at the start of the first run.

    A run with no b0 goes by a shell that it shares with another, and keeps its scale if that differs little.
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
    found = np.where(known, levels[known.argmax()] / np.where(known, levels, 1), 1.0)
    for run in np.unique(run_numbers[~known]):
        if shared := shared_shells(scan.gradients, run_numbers, run):
            ours, theirs = (
                np.median(scan.signal(mask, side).mean(axis=0, dtype=np.float64) * found[side]) for side in shared[0]
            )
            found[run_numbers == run] = theirs / ours if abs(np.log(theirs / ours)) > MIN_STEP else 1.0
    return found


def shared_shells(table: Gradients, run_numbers: Array, run: int) -> list[tuple[Array, Array]]:
    """For each shell that a run shares with those that have a b0: its volumes, and theirs."""
    anchored = np.isin(run_numbers, run_numbers[table.is_b0])
    pairs = [(shell[run_numbers[shell] == run], shell[anchored[shell]]) for shell in table.shells()]
    return [(ours, theirs) for ours, theirs in pairs if len(ours) and len(theirs)]
