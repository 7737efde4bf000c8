from dataclasses import replace

import numpy as np
import pytest

from dtidl_bids.core.selection import best_subset
from dtidl_bids.estimators.fit import fit
from dtidl_bids.preproc.bvec_check import arrangements, check_coherence
from dtidl_bids.preproc.mask import brain_mask
from tests.support import scans


def check(scan, mask=None):
    mask = brain_mask(scan) if mask is None else mask
    return check_coherence(fit(scan, mask).tensor, mask, scan.voxel_sizes)


@pytest.mark.real
@pytest.mark.parametrize("dataset", ["canon", "philips_15dir", "siemens_oblique"])
def test_planted_flips_and_swaps_are_undone_and_a_good_table_passes(dataset):
    scan = scans.load(dataset)
    mask = brain_mask(scan)
    assert check(scan, mask).verdict == "consistent"
    for fault in [arrangements()[number] for number in (1, 2, 3, 4, 9, 14, 23)]:
        found = check(replace(scan, gradients=scan.gradients.rotated(fault)), mask)
        assert found.verdict == "mismatch"
        assert abs(np.trace(found.correction @ fault)) == 3


@pytest.mark.real
def test_six_directions_are_enough():
    scan = scans.load("philips_15dir")
    short = scan.select(np.r_[0, 1 + best_subset(scan.gradients.bvecs[1:], 6, np.random.default_rng(0))])
    assert check(short).verdict == "consistent"
    assert check(replace(short, gradients=short.gradients.rotated(arrangements()[1]))).verdict == "mismatch"


@pytest.mark.real
def test_two_slices_cannot_tell():
    assert check(scans.load("multishell")).verdict == "cannot tell"


def test_noise_cannot_tell():
    tensors = np.random.default_rng(0).normal([1e-3, 0, 0, 1e-3, 0, 1e-3], 2e-4, (30, 30, 30, 6))
    assert check_coherence(tensors, np.ones((30, 30, 30), dtype=bool), np.full(3, 2.0)).verdict == "cannot tell"
