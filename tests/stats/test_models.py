import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from nilearn.mass_univariate import permuted_ols
from scipy import ndimage, stats
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.oneway import anova_oneway

from dtidl_bids.stats import regression
from dtidl_bids.stats.design import Column, questions
from dtidl_bids.stats.flips import draw_signs
from dtidl_bids.stats.groups import fit_nodes, run_tests
from dtidl_bids.stats.neighbours import Neighbours
from dtidl_bids.stats.profiles import Places
from dtidl_bids.stats.tfce import enhance
from dtidl_bids.stats.visits import People, visit_correlation

GROUP = np.repeat([0, 1], 15)
ONES = np.ones((30, 1))


def profiles(rng, people=30, nodes=60):
    smooth = ndimage.gaussian_filter1d(rng.normal(size=(people, nodes)), 2, mode="wrap")
    return smooth / 0.376


def categories(name, values):
    return Column(name, np.asarray(values), tuple("abcdef"[: max(values) + 1]))


def analyse(measures, tested, covariates=(), people=None, flips=200, seed=0, tfce=False):
    """By measure and contrast, along one tract."""
    scans, nodes = next(iter(measures.values())).shape
    people = People(np.arange(scans) if people is None else people)
    line = Places(np.zeros(nodes), np.arange(nodes)).neighbours()
    signs = draw_signs(people.count, np.random.default_rng(seed), flips)
    return run_tests(measures, questions(tested, list(covariates)), people, line, signs, tfce)


def one(values, *model, **options):
    return analyse({"x": values}, *model, **options)["x"]


def test_two_groups_give_welchs_test_and_a_missing_value_leaves_that_person_out_at_that_node_alone():
    values = profiles(rng := np.random.default_rng(1)) * (1 + GROUP[:, None])
    values[[0, 1, 20], 5] = np.nan
    values[2:15, 7] = np.nan
    values[:, 9] = 0.3
    found = fit_nodes(values, GROUP * 1.0, ONES, rng, 100)
    for node, count in ((4, 30), (5, 27)):
        theirs = stats.ttest_ind(values[15:, node], values[:15, node], nan_policy="omit", equal_var=False)
        ours = [part[node] for part in (found.n, found.t, found.p, found.ci_low, found.ci_high)]
        assert ours == pytest.approx([count, theirs.statistic, theirs.pvalue, *theirs.confidence_interval()])
    assert np.flatnonzero(np.isnan(found.p_fwe)).tolist() == [7, 9]


def test_three_groups_give_welchs_anova_and_each_pair_even_where_the_third_is_missing():
    group = np.repeat([0, 1, 2], [6, 10, 14])
    values = profiles(np.random.default_rng(0)) * (3 - group[:, None]) + group[:, None]
    values[group == 0, 3] = np.nan
    found = one(values, [categories("group", group)])
    assert list(found) == ["omnibus", "b - a", "c - a", "c - b"]
    theirs = anova_oneway(values[:, 0], group, use_var="unequal")
    assert (found["omnibus"].F[0], found["omnibus"].p[0]) == pytest.approx((theirs.statistic, theirs.pvalue))
    pair = stats.ttest_ind(values[group == 2], values[group == 1], equal_var=False)
    np.testing.assert_allclose([found["c - b"].t, found["c - b"].p], [pair.statistic, pair.pvalue])
    assert np.isnan([found["omnibus"].p[3], found["c - a"].p[3]]).all()
    every = np.array([tests.p for tests in found.values()])
    adjusted = np.array([tests.p_fdr for tests in found.values()])[np.isfinite(every)]
    np.testing.assert_allclose(adjusted, multipletests(every[np.isfinite(every)], method="fdr_bh")[1])


@pytest.mark.parametrize(
    ("tested", "formula", "term"),
    [
        (["age"], "y ~ age + C(group) + C(site)", "age"),
        (["group", "age"], "y ~ C(group) * age + C(site)", "C(group)[T.1]:age"),
        (["group", "site"], "y ~ C(group) * C(site) + age", "C(group)[T.1]:C(site)[T.2]"),
    ],
)
def test_numbers_and_interactions_give_what_statsmodels_gives(tested, formula, term):
    rng = np.random.default_rng(2)
    table = pd.DataFrame(
        {"group": GROUP, "site": [0, 1, 2] * 10, "age": rng.normal(50, 9, 30), "y": rng.normal(size=30)}
    )
    columns = {name: categories(name, table[name]) for name in ("group", "site")} | {
        "age": Column("age", table.age.values)
    }
    found = one(table[["y"]].values, [columns.pop(name) for name in tested], columns.values())
    ours = found.get("b - a : c - a") or next(iter(found.values()))
    theirs = smf.ols(formula, table).fit(cov_type="HC2")
    assert (ours.effect[0], ours.t[0]) == pytest.approx((theirs.params[term], theirs.tvalues[term]))


def test_a_curved_covariate_takes_out_what_a_line_leaves_to_the_groups():
    rng = np.random.default_rng(3)
    age = Column("age", np.r_[rng.uniform(6, 50, 15), rng.uniform(23, 33, 15)])
    values = profiles(rng) - 0.03 * (age.values[:, None] - 28) ** 2
    line, curve = (one(values, [categories("g", GROUP)], [own])["b - a"] for own in (age, age.curved(30)))
    assert np.median(line.p) < 0.05 < curve.p_fwe.min()
    assert abs(curve.effect.mean()) < 0.3


def test_two_visits_give_the_paired_test_and_swapping_them_only_negates_it():
    rng = np.random.default_rng(4)
    values = np.tile(3 * profiles(rng, 15), (2, 1)) + profiles(rng) + 0.5 * GROUP[:, None]
    people = np.tile(np.arange(15), 2)
    found, swapped = (one(values, [categories("visit", own)], people=people)["b - a"] for own in (GROUP, 1 - GROUP))
    theirs = stats.ttest_rel(values[15:], values[:15])
    np.testing.assert_allclose([found.t, found.p], [theirs.statistic, theirs.pvalue])
    np.testing.assert_allclose([swapped.t, swapped.p_fwe], [-found.t, found.p_fwe], atol=1e-9)


def uneven_visits(rng, count):
    """Each scan's person, group and time."""
    people = np.repeat(np.arange(count), rng.integers(1, 5, count))
    return people, people % 2, rng.uniform(0, 3, len(people))


def test_uneven_visits_agree_with_a_mixed_model():
    people, group, years = uneven_visits(rng := np.random.default_rng(5), 120)
    y = 2 * rng.normal(size=120)[people] + rng.normal(size=len(people)) - 0.5 * group * years
    table = pd.DataFrame({"y": y, "group": group, "years": years})
    theirs = smf.mixedlm("y ~ group * years", table, groups=people).fit()
    (ours,) = one(y[:, None], [categories("group", group), Column("years", years)], people=people).values()
    assert ours.effect[0] == pytest.approx(theirs.params["group:years"], abs=0.05 * theirs.bse["group:years"])
    assert ours.t[0] == pytest.approx(theirs.tvalues["group:years"], rel=0.15)
    design = np.c_[np.ones(len(y)), group, years, group * years]
    between = theirs.cov_re.iloc[0, 0]
    correlation = visit_correlation(y[:, None], design, People(people))
    assert correlation == pytest.approx(between / (between + theirs.scale), abs=0.04)


def test_corrected_p_is_nilearns_where_its_model_holds():
    rng = np.random.default_rng(0)
    group = np.repeat([0.0, 1.0], 50)
    age = rng.normal(size=(100, 1)) + 0.5 * group[:, None]
    values = profiles(rng, 100) + 0.3 * age + group[:, None] * np.linspace(0, 0.8, 60)
    theirs = permuted_ols(group[:, None], values, age, n_perm=2000, random_state=0)
    ours = fit_nodes(values, group, np.c_[np.ones(100), age], rng)
    np.testing.assert_allclose(ours.p_fwe, 10 ** -theirs["logp_max_t"][0], atol=0.05)
    assert ours.p_fwe.min() < 0.01 < 0.9 < ours.p_fwe.max()


@pytest.mark.parametrize("design", ["a small group that varies more", "three groups", "visits"])
def test_one_null_study_in_twenty_finds_something_despite_gaps_and_a_related_covariate(design):
    rng = np.random.default_rng(2)
    hits = []
    for seed in range(300):
        people, group = np.arange(36), np.arange(36) % 3 if design == "three groups" else (np.arange(36) < 9) * 1
        if design == "visits":
            people, group, _ = uneven_visits(rng, 24)
        age = Column("age", rng.normal(size=len(people)) + group)
        values = (profiles(rng, 36)[people] + 0.4 * profiles(rng, len(people))) * (1 + group[:, None]) + age.values[
            :, None
        ]
        values[np.repeat(rng.random((len(people), 6)) < 0.1, 10, axis=1)] = np.nan
        found = one(values, [categories("group", group)], [age], people, seed=seed)
        hits.append(np.nanmin([tests.p_fwe for tests in found.values()]) < 0.05)
    assert 0.015 < np.mean(hits) < 0.085


@pytest.mark.parametrize(("people", "covariates"), [(10, 0), (12, 2), (24, 1), (36, 4)])
def test_a_huge_effect_is_found_at_each_of_its_nodes_even_in_a_small_study(people, covariates):
    rng = np.random.default_rng(10)
    group = np.arange(people) % 2
    values = rng.normal(size=(people, 2000))
    values[:, 40:60] += 20 * group[:, None]
    others = [Column(str(n), rng.normal(size=people) + group) for n in range(covariates)]
    found = one(values, [categories("g", group)], others, flips=500)["b - a"]
    assert np.flatnonzero(found.p_fwe < 0.05).tolist() == list(range(40, 60))


def test_correcting_across_measures_costs_nothing_for_a_copy_and_sidaks_price_for_independent_ones():
    rng = np.random.default_rng(6)
    group = categories("group", np.repeat([0, 1], 100))
    values = profiles(rng, 200) + 0.4 * group.values[:, None]
    copies = analyse({"x": values, "y": -3 * values}, [group], flips=4000)["x"]["b - a"]
    np.testing.assert_allclose(copies.p_fwe_all, copies.p_fwe, atol=1e-3)
    others = analyse({"x": values} | {name: profiles(rng, 200) for name in "abc"}, [group], flips=4000)["x"]["b - a"]
    telling = (others.p_fwe > 0.02) & (others.p_fwe < 0.3)
    assert telling.sum() > 5
    np.testing.assert_allclose(others.p_fwe_all[telling], 1 - (1 - others.p_fwe[telling]) ** 4, rtol=0.2)


def test_blocks_of_places_change_nothing(monkeypatch):
    people, group, years = uneven_visits(rng := np.random.default_rng(7), 20)
    values = np.where(rng.random((len(people), 60)) < 0.05, np.nan, profiles(rng, len(people)))
    model = [categories("group", group), Column("years", years)]
    (whole,) = one(values, model, people=people).values()
    monkeypatch.setattr(regression, "BLOCK_NUMBERS", 1500)
    (in_blocks,) = one(values, model, people=people).values()
    np.testing.assert_allclose([in_blocks.t, in_blocks.p_fwe], [whole.t, whole.p_fwe])


def test_tfce_is_the_integral_over_scipys_clusters():
    image = ndimage.gaussian_filter(np.random.default_rng(8).normal(size=(9, 11)), 1).astype(np.float32)
    number = np.arange(image.size).reshape(image.shape)
    first, second = (
        np.r_[number[:-1].ravel(), number[:, :-1].ravel()],
        np.r_[number[1:].ravel(), number[:, 1:].ravel()],
    )
    expected = np.zeros(image.shape)
    heights = np.r_[0, np.unique(np.abs(image))].astype(float)
    for low, high in itertools.pairwise(heights):
        for sign in (-1, 1):
            labels, _ = ndimage.label(sign * image >= high)
            expected += (labels > 0) * np.bincount(labels.ravel())[labels] ** 0.5 * (high**3 - low**3) / 3
    found = enhance(image.reshape(1, -1), Neighbours.of_pairs(first, second, image.size, 0.5))
    np.testing.assert_allclose(found.reshape(image.shape), expected, rtol=1e-5)


def test_tfce_finds_a_long_weak_effect_that_no_single_node_shows():
    values = profiles(np.random.default_rng(9), nodes=300)
    for group in (0, 1):
        own = values[group == GROUP, 100:131]
        values[group == GROUP, 100:131] = (own - own.mean(axis=0)) / own.std(axis=0, ddof=1) + 0.95 * group
    by_node, enhanced = (
        one(values, [categories("g", GROUP)], flips=1000, tfce=tfce)["b - a"] for tfce in (False, True)
    )
    assert by_node.p[100:131].max() < 0.05 < by_node.p_fwe.min()
    assert enhanced.p_fwe[100:131].max() < 0.02
    assert np.delete(enhanced.p_fwe, np.s_[95:136]).min() > 0.05


def test_a_tracts_mean_is_not_moved_by_where_its_missing_nodes_lie():
    values = np.tile(np.linspace(0.2, 0.8, 10), (3, 1))
    values[1, :4] = values[2, :6] = np.nan
    np.testing.assert_allclose(Places(np.zeros(10), np.arange(10)).means(values)[:, 0], [0.5, 0.5, np.nan])
