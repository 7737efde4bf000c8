import numpy as np
import pytest

from dtidl_bids.base.errors import DataError
from dtidl_bids.core.gradients import Gradients, condition_number, count_directions
from dtidl_bids.core.selection import best_subset, tensor_volumes
from dtidl_bids.noddi.shells import Protocol
from tests.support.datasets import OBLIQUE, directions


def shells(*pairs):
    bvals = np.concatenate([[0.0], *(np.full(count, float(b)) for b, count in pairs)])
    return Gradients(bvals, np.concatenate([np.zeros((1, 3)), *(directions(count) for _, count in pairs)]))


def test_jitter_does_not_split_a_shell():
    table = shells((995, 6), (1005, 6), (2000, 6))
    assert [len(shell) for shell in table.shells()] == [12, 6]


@pytest.mark.parametrize(
    "groups",
    [
        [[80], [110], [140], [200], [400], [1000]],
        [[b] for b in range(100, 3000, 75)],
        [[195, 205], [245, 250], [300], [350, 355]],
        [[80], [110]],
        [range(950, 1055, 5), range(1940, 2065, 5)],
        [range(920, 1085, 10), [2950, 3000, 3050]],
    ],
)
def test_close_b_values_do_not_chain_into_one_shell(groups):
    table = shells(*((b, 3) for group in groups for b in group))
    assert [set(table.bvals[shell]) for shell in table.shells()] == [set(group) for group in groups]


def test_a_fine_ramp_is_cut_into_narrow_shells_and_pooled_again_for_registration():
    table = shells(*((b, 1) for b in range(500, 3000, 10)))
    assert max(table.bvals[shell].max() / table.bvals[shell].min() for shell in table.shells()) < 1.3
    table = shells(*((b, 1) for b in range(100, 2800, 75)), (4000, 3))
    assert [len(band) for band in table.bands(12)] == [12, 12, 12, 3]


def test_three_directions_are_no_shell_for_noddi():
    with pytest.raises(DataError, match=r"only b = 1000 .*6 directions"):
        Protocol.of(shells((400, 3), (400, 3), (1000, 20)))
    assert Protocol.of(shells((400, 3), (1000, 20), (2000, 6))).bvals == (1000, 2000)


@pytest.mark.parametrize(
    ("pairs", "used"),
    [
        ([(1000, 12), (2000, 30)], {0, 1000}),
        ([(500, 6), (1000, 12), (3000, 30)], {0, 500, 1000}),
        ([(2000, 12), (3000, 30)], {0, 2000}),
        ([(1000, 3), (2000, 12), (3000, 12)], {0, 1000, 2000}),
        ([(200, 6), (2000, 12)], {0, 200, 2000}),
    ],
)
def test_a_tensor_uses_high_shells_only_as_far_as_needed(pairs, used):
    table = shells(*pairs)
    assert set(table.bvals[tensor_volumes(table)]) == used


def test_directions_in_one_plane_do_not_make_a_tensor():
    turn = np.linspace(0, np.pi, 12, endpoint=False)
    flat = Gradients(np.r_[0, np.full(12, 1000.0)], np.r_[[[0, 0, 0]], np.c_[np.cos(turn), np.sin(turn), 0 * turn]])
    with pytest.raises(DataError, match="6 independent"):
        tensor_volumes(flat)


def test_repeats_and_opposites_count_once():
    assert count_directions(np.r_[directions(6), -directions(6), directions(6)]) == 6


def test_conditioning_does_not_depend_on_the_frame():
    assert condition_number(directions(6)) == pytest.approx(2)
    assert condition_number(directions(6) @ OBLIQUE) == pytest.approx(2)


def test_the_best_six_of_many_are_near_the_optimum():
    chosen = best_subset(directions(64), 6, np.random.default_rng(0))
    assert len(set(chosen)) == 6
    assert condition_number(directions(64)[chosen]) < 1.8
