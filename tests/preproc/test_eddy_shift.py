import numpy as np

from dtidl_bids.core.gradients import Gradients, join
from dtidl_bids.preproc.eddy_shift import eddy_shift
from tests.support.datasets import table

TABLE = join([Gradients(*table(12)), Gradients(*table(12, 1, 2500))])


def walk(seed):
    return np.random.default_rng(seed).normal(0, 0.15, len(TABLE)).cumsum()


def test_the_shift_that_follows_the_gradient_is_found_under_a_moving_head():
    planted = TABLE.bvecs @ [0.3, 1.2, -0.5] * np.sqrt(TABLE.bvals / 2500)
    assert np.abs(eddy_shift(planted + walk(0), TABLE) - planted).max() < 0.15


def test_a_heads_own_movement_is_seldom_taken_for_it():
    assert np.mean([eddy_shift(walk(seed), TABLE).any() for seed in range(300)]) < 0.03
