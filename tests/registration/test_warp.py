import numpy as np
import pytest

from dtidl_bids.core.frames import grid_in_mm
from dtidl_bids.registration.deformation import unfolded
from dtidl_bids.registration.warp import Warp

AFFINE = np.diag([-2.0, 2.0, 2.0, 1.0])


def stretched(factor):
    """Along y, within a slab 8 mm thick."""
    displacement = np.zeros((3, 6, 40, 6), dtype=np.float32)
    displacement[1] = (factor - 1) * (grid_in_mm((6, 40, 6), AFFINE)[..., 1] - 36).clip(0, 8)
    return Warp(np.eye(4), displacement, AFFINE)


@pytest.mark.parametrize("factor", [0.2, 4.0])
def test_a_strong_squeeze_or_stretch_inverts_and_has_its_determinant(factor):
    warp, points = stretched(factor), np.linspace([-4, 20, 4], [-4, 60, 4], 81)
    np.testing.assert_allclose(warp.backward(warp.forward(points)), points, atol=0.06)
    assert warp.least_determinants()[2, 19, 2] == pytest.approx(factor, rel=1e-4)


def test_a_fold_is_smoothed_away_and_the_rest_is_left():
    folded = stretched(-0.2)
    mended = unfolded(folded)
    assert folded.least_determinants().min() < 0 < mended.least_determinants().min()
    np.testing.assert_array_equal(mended.displacement[:, :, :10], folded.displacement[:, :, :10])
