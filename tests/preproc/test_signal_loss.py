import numpy as np

from dtidl_bids.preproc.signal_loss import signal_voids


def test_only_a_wide_patch_of_noise_is_a_void():
    def ball(centre, radius):
        return np.linalg.norm(np.moveaxis(np.indices((60, 30, 30)), 0, -1) - centre, axis=-1) <= radius

    void, iron, vessel = ball((12, 15, 15), 6), ball((32, 15, 15), 5), ball((50, 15, 15), 1.5)
    b0 = np.select([void | vessel, iron], [30.0, 250.0], 1000.0)
    weighted = np.select([void | vessel, iron], [30.0, 125.0], 450.0)
    found = signal_voids(b0, weighted, np.ones(b0.shape, dtype=bool), np.full(3, 2.0))
    assert found[void].mean() > 0.98
    assert not found[22:].any()
