import numpy as np
import pytest
from nilearn.mass_univariate import permuted_ols
from scipy import ndimage, stats

from dtidl_bids.stats.deviations import deviations
from dtidl_bids.stats.groups import fit_nodes

GROUP, ONES = np.repeat([0.0, 1.0], 15), np.ones((30, 1))


def profiles(rng, people=30, nodes=60):
    return ndimage.gaussian_filter1d(rng.normal(size=(people, nodes)), 2, mode="wrap")


def test_complete_data_give_what_nilearn_gives():
    rng = np.random.default_rng(0)
    age = rng.normal(size=(30, 1)) + 0.5 * GROUP[:, None]
    values = profiles(rng) + 0.3 * age + GROUP[:, None] * np.linspace(0, 0.6, 60)
    theirs = permuted_ols(GROUP[:, None], values, age, n_perm=3000, random_state=0)
    ours = fit_nodes(values, GROUP, np.c_[ONES, age], rng)
    # nilearn counts one degree of freedom more.
    np.testing.assert_allclose(ours.t, theirs["t"][0], rtol=0.02)
    np.testing.assert_allclose(ours.p_fwe, 10 ** -theirs["logp_max_t"][0], atol=0.04)
    assert ours.p_fwe.min() < 0.01 < 0.9 < ours.p_fwe.max()


def test_a_missing_value_leaves_that_person_out_at_that_node_alone():
    values = profiles(rng := np.random.default_rng(1))
    values[[0, 1, 20], 5], values[2:15, 7], values[:, 9] = np.nan, np.nan, 0.3
    found = fit_nodes(values, GROUP, ONES, rng, 100)
    for node, count in ((4, 30), (5, 27)):
        theirs = stats.ttest_ind(values[15:, node], values[:15, node], nan_policy="omit")
        ours = [part[node] for part in (found.n, found.t, found.p, found.ci_low, found.ci_high)]
        assert ours == pytest.approx([count, theirs.statistic, theirs.pvalue, *theirs.confidence_interval()])
    assert np.flatnonzero(np.isnan(found.p_fwe)).tolist() == [7, 9]


def test_one_null_study_in_twenty_finds_something_despite_gaps_and_a_related_covariate():
    rng, hits = np.random.default_rng(2), []
    for _ in range(400):
        age = rng.normal(size=(30, 1)) + GROUP[:, None]
        values = np.where(np.repeat(rng.random((30, 6)) < 0.15, 10, axis=1), np.nan, profiles(rng) + age)
        hits.append(np.nanmin(fit_nodes(values, GROUP, np.c_[ONES, age], rng, 200).p_fwe) < 0.05)
    assert 0.025 < np.mean(hits) < 0.08


def test_a_deviation_allows_for_the_references_size_and_for_covariates():
    rng, reference, tracts = np.random.default_rng(3), np.arange(30) < 20, np.zeros(60)
    values, age = profiles(rng), np.r_[rng.normal(size=29), 3][:, None]
    z, _ = deviations(values[None], ONES, reference, tracts, rng)
    crawford = stats.ttest_ind(values[25:26, 3], values[:20, 3])
    assert z[0, 5, 3] == pytest.approx(np.sign(crawford.statistic) * stats.norm.isf(crawford.pvalue / 2))
    values[22, 30:35] -= 5
    z, p = deviations((values + 4 * age)[None], np.c_[ONES, age], reference, tracts, rng)
    assert np.argwhere(p[0] < 0.01).tolist() == [[2, node] for node in range(30, 35)]


def test_one_healthy_person_in_twenty_is_flagged_even_with_heavy_tails():
    rng, reference, shares = np.random.default_rng(4), np.arange(120) < 20, []
    for _ in range(30):
        values = profiles(rng, 120) / np.sqrt(rng.chisquare(6, (120, 1)))
        _, p = deviations(np.stack([values, -values]), np.ones((120, 1)), reference, np.zeros(60), rng)
        shares.append((p < 0.05).any(axis=(0, 2)).mean())
    assert 0.025 < np.mean(shares) < 0.08
