import numpy as np
import pytest
from dipy.stats.analysis import afq_profile
from dipy.tracking.streamline import Streamlines as DipyStreamlines
from dipy.tracking.streamline import length
from scipy.spatial.distance import mahalanobis

from dtidl_bids.tracts import bundles, profiles
from dtidl_bids.tracts.connectome import connect
from dtidl_bids.tracts.streamlines import Streamlines

RNG = np.random.default_rng(0)
CORE = np.linspace([10, 5, 10], [10, 35, 10], 30)
LINES = [CORE + RNG.uniform(-2, 2, 3) * [1, 0.1, 1] for _ in range(60)]
EVERYWHERE = np.ones((20, 40, 20), dtype=bool)


def test_lengths_match_dipy():
    lines = [RNG.random((count, 3)) for count in (2, 9, 5)]
    np.testing.assert_allclose(Streamlines.of(lines).lengths, length(lines), rtol=1e-5)


def test_the_core_distance_is_mahalanobis():
    nodes = RNG.normal(0, [3, 5, 4], (200, 2, 3))
    inverse = np.linalg.inv(np.cov(nodes[:, 1].T, ddof=0))
    assert profiles.core_distance(nodes)[7, 1] == pytest.approx(
        mahalanobis(nodes[7, 1], nodes[:, 1].mean(axis=0), inverse), rel=1e-3
    )


def test_cleaning_drops_a_stray_and_keeps_the_rest():
    stray = CORE + np.outer(np.sin(np.linspace(0, np.pi, 30)), [9, 0, 0])
    cleaned = bundles.clean(Streamlines.of([*LINES, stray]))
    assert len(cleaned) == len(LINES)
    assert cleaned.points[:, 0].max() < 12


def test_a_profile_matches_dipy_and_leans_toward_the_core():
    x, y, _ = np.indices(EVERYWHERE.shape)
    nodes = profiles.end_to_end(Streamlines.of(LINES))
    found = nodes.profiles({"along": y / 40, "across": np.abs(x - 10.0)}, EVERYWHERE, np.eye(4))
    np.testing.assert_allclose(found["along"], afq_profile(y / 40, DipyStreamlines(LINES), np.eye(4)), atol=2e-3)
    assert found["across"].mean() < 0.9 * np.abs(nodes.points[:, 0] - 10).mean()


def test_the_zeros_outside_the_mask_do_not_pull_a_profile_down():
    mask = np.indices(EVERYWHERE.shape)[0] <= 10
    found = profiles.end_to_end(Streamlines.of(LINES)).profiles({"v": 0.7 * mask}, mask, np.eye(4))
    np.testing.assert_allclose(found["v"], 0.7, rtol=1e-4)


def test_the_connectome_counts_streamlines_by_the_regions_near_their_ends():
    labels = np.zeros(EVERYWHERE.shape)
    labels[:, :3], labels[:, 38:], labels[0, 20, 0] = 7, 12, 3
    lines = Streamlines.of([CORE, CORE[::-1], CORE[:15]])
    found = connect(lines, np.array([0.4, 0.6, 0.9]), labels, np.eye(4))
    assert found.labels.tolist() == [3, 7, 12]
    assert found.counts.tolist() == [[0, 0, 0], [0, 0, 2], [0, 2, 0]]
    assert found.mean_fa[1, 2] == pytest.approx(0.5)
