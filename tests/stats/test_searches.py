import numpy as np
import pytest
from scipy import ndimage, stats

from dtidl_bids.stats.deviations import departures
from dtidl_bids.stats.profiles import Places, asymmetry, pairs
from dtidl_bids.stats.searches import deviations

TRACTS = [f"{side} {name}" for name in "ABC" for side in ("Left", "Right")]
PLACES = Places(np.repeat(TRACTS, 50), np.tile(np.arange(50), len(TRACTS)))


def cohort(rng, people):
    """People differ as a whole, by tract and by node, and some far more than others."""
    measures = {}
    for name, usual in (("dti_fa", 0.5), ("dti_md", 8e-4)):
        along = ndimage.gaussian_filter1d(rng.normal(0, 0.12, (people, 300)), 2)
        by_tract = np.repeat(rng.normal(0, 0.015, (people, 6)), 50, axis=1)
        roughness = np.sqrt(12 / rng.chisquare(12, (people, 1)))
        measures[name] = usual * np.exp(along * roughness + by_tract + rng.normal(0, 0.04, (people, 1)))
    return measures


def search(measures, members, rng):
    people = len(next(iter(measures.values())))
    return deviations(measures, np.ones((people, 1)), np.arange(people) < members, PLACES, rng)


def test_a_deviation_allows_for_the_references_size_and_for_covariates():
    rng = np.random.default_rng(3)
    values = rng.normal(size=(30, 5))
    reference = np.arange(30) < 20
    z = departures(values, np.ones((30, 1)), reference).z()
    for person, others in ((25, values[:20, 3]), (0, values[1:20, 3])):
        crawford = stats.ttest_ind(values[person : person + 1, 3], others)
        assert z[person, 3] == pytest.approx(np.sign(crawford.statistic) * stats.norm.isf(crawford.pvalue / 2))
    covariates = np.c_[np.ones(30), rng.normal(size=30)]
    aged = values + 4 * covariates[:, 1:]
    np.testing.assert_allclose(*(departures(own, covariates, reference).z() for own in (values, aged)))


def test_one_healthy_person_in_twenty_is_flagged_and_a_copied_measure_adds_no_more():
    rng = np.random.default_rng(4)
    shares = []
    for _ in range(8):
        measures = cohort(rng, 100)
        found = search(measures | {"copy": 2 * measures["dti_fa"]}, 24, rng)
        shares.append(len({finding.scan for finding in found.findings}) / 76)
    assert 0.015 < np.mean(shares) < 0.075


def test_a_plaque_is_flagged_where_it_lies_and_a_whole_tract_whole():
    measures = cohort(rng := np.random.default_rng(5), 42)
    for name, plaque, diffuse in (("dti_fa", 0.6, 0.85), ("dti_md", 1.4, 1.15)):
        measures[name][40, 70:76] *= plaque
        measures[name][41, 100:150] *= diffuse
    p_fwe = search(measures, 40, rng).p_fwe["dti_fa"]
    flagged = np.flatnonzero(p_fwe[40] < 0.05)
    assert set(range(70, 76)) <= set(flagged) <= set(range(67, 79))
    assert np.flatnonzero(p_fwe[41] < 0.05).tolist() == list(range(100, 150))
    assert len(set(p_fwe[41, 100:150])) == 1


@pytest.mark.parametrize(("kind", "nodes"), [("stretch", slice(122, 128)), ("tract", slice(100, 150))])
def test_the_change_that_is_said_to_be_detectable_is_found_about_four_times_in_five(kind, nodes):
    measures = cohort(rng := np.random.default_rng(6), 260)
    for name, change in search(measures, 60, rng).detectable[kind].items():
        measures[name][60:, nodes] *= 1 + change
    found = search(measures, 60, rng).findings
    hits = {one.scan for one in found if (one.search.name, one.search.of_damage) == (kind, True) and 125 in one.places}
    assert 0.65 < len(hits) / 200 < 0.92


def test_sides_are_paired_under_other_tools_names_too():
    names = [
        "ctx-lh-insula",
        "ctx-rh-insula",
        "LeftArcuate",
        "RightArcuate",
        "SLF L",
        "SLF R",
        "Cleft",
        "Bright",
        "SCR",
    ]
    assert list(pairs(names)) == ["ctx insula", "Arcuate", "SLF"]
    np.testing.assert_allclose(asymmetry(np.array([0.6, 0, -1]), np.array([0.4, 0, 2])), [0.2, np.nan, np.nan])
