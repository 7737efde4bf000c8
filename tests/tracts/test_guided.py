"""Guided tracking on a real head: it finds the tracts, and none that the data do not hold."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from dtidl_bids.core import tensor
from dtidl_bids.estimators.fit import fit
from dtidl_bids.preproc.mask import brain_mask
from dtidl_bids.registration import template
from dtidl_bids.registration.nonlinear import Warp, register
from dtidl_bids.tracts import bundles, guided, profiles
from dtidl_bids.tracts.rules import SHIPPED, parse_rules
from tests.support import atlas, datasets, scans

RULES = {rule.name: rule for rule in parse_rules(tomllib.loads(SHIPPED.read_text()))}
pytestmark = pytest.mark.xdist_group("guided")


class Head:
    def __init__(self):
        self.scan = scans.load("philips_16dir")
        self.mask, self.affine = brain_mask(self.scan), self.scan.affine
        self.maps = fit(self.scan, self.mask)
        tissue = template.diffusion_tissue(self.maps.fa, self.maps.md, self.mask, self.affine)
        self.warp = register(tissue, template.mni_tissue()).warp
        self.places = self.warp.forward(apply_affine(self.affine, np.argwhere(self.mask)))
        self.terrain = guided.Terrain.of(self.maps.tensor, self.mask, self.affine)

    def tracts(self, names, tensors):
        terrain = guided.Terrain.of(tensors, self.mask, self.affine)
        return [bundles.follow(RULES[name], terrain, self.warp, 0) for name in names]

    def rounded(self, region):
        tensors = self.maps.tensor.copy()
        tensors[self.mask] = np.where(region[:, None], 7e-4 * tensor.IDENTITY, tensors[self.mask])
        return tensors

    def fa_along(self, tract):
        return tract.nodes.profiles({"fa": self.maps.fa}, self.mask, self.affine)["fa"]


@pytest.fixture(scope="module")
def head():
    return Head()


@pytest.mark.real
def test_every_tract_is_found_and_reaches_as_far_as_the_atlas(head):
    (lines, labels), scores = atlas.load(), []
    for name, rule in RULES.items():
        found = guided.track(rule, head.terrain, head.warp, 0).in_template
        assert len(found) > 2 * bundles.MIN_GUIDED, name
        if name in atlas.CLASSIC:
            theirs, ours = atlas.points_of(lines, labels, atlas.CLASSIC[name]), found.points[::3]
            volume = np.unique(np.rint(theirs / 2), axis=0) * 2
            near = ((ours, volume, 4), (volume, ours, 6))
            scores.append([np.isfinite(KDTree(a).query(b, distance_upper_bound=mm)[0]).mean() for a, b, mm in near])
    assert (np.median(scores, axis=0) >= [0.8, 0.9]).all()
    assert np.min(scores) >= 0.6


@pytest.mark.real
@pytest.mark.parametrize(("axis", "at", "cut"), [(2, 0, "Corticospinal"), (1, -22, "Inferior Fronto-occipital")])
def test_an_isotropic_slab_across_a_tract_leaves_it_missing_and_the_other_side_whole(head, axis, at, cut):
    slab = (np.abs(head.places[:, axis] - at) < 7.5) & (head.places[:, 0] < 0)
    left, right = head.tracts([f"Left {cut}", f"Right {cut}"], head.rounded(slab))
    assert (left.status, right.status) == ("missing", "found")


@pytest.mark.real
def test_a_tract_that_stops_short_lacks_those_nodes_and_keeps_the_others_in_place(head):
    name = "Left Corticospinal"
    whole = head.fa_along(bundles.follow(RULES[name], head.terrain, head.warp, 0))
    (short,) = head.tracts([name], head.rounded(np.abs(head.places[:, 2] - 52) < 7.5))
    heights, values = RULES[name].corridor.line(profiles.NODES)[:, 2], head.fa_along(short)
    assert np.isfinite(whole).all()
    assert np.isnan(values[heights > 52]).all()
    assert np.abs(values - whole)[heights < 35].mean() < 0.01


@pytest.mark.real
def test_the_fans_do_not_dilute_the_core(head):
    for name in ("Left Corticospinal", "Right Arcuate", "Left Anterior Thalamic", "Left Superior Longitudinal"):
        bare = replace(RULES[name], corridor=replace(RULES[name].corridor, start_fan=(), end_fan=()))
        fanned, core = (head.fa_along(bundles.follow(rule, head.terrain, head.warp, 0)) for rule in (RULES[name], bare))
        assert abs(np.nanmean(fanned - core)) < 0.015, name


@pytest.mark.real
def test_a_mirrored_table_loses_the_tracts_that_run_obliquely_to_the_mirror(head):
    mirrored = fit(replace(head.scan, gradients=head.scan.gradients.rotated(np.diag([-1, 1, 1]))), head.mask)
    kinds = ("Corticospinal", "Anterior Thalamic", "Inferior Fronto-occipital", "Optic Radiation")
    names = [f"{side} {kind}" for kind in kinds for side in ("Left", "Right")] + ["Forceps Major", "Forceps Minor"]
    assert [tract.name for tract in head.tracts(names, mirrored.tensor) if tract.status != "missing"] == []


@pytest.mark.real
def test_tensors_that_point_every_way_give_no_tract(head):
    tensors, turns = head.maps.tensor.copy(), Rotation.random(head.mask.sum(), random_state=0).as_matrix()
    tensors[head.mask] = tensor.from_matrix(turns @ tensor.to_matrix(tensors[head.mask]) @ turns.swapaxes(1, 2))
    assert {tract.status for tract in head.tracts(RULES, tensors)} == {"missing"}


def test_long_tensors_overrule_the_course_and_a_seed_repeats():
    (rule,) = parse_rules({"T": {"through": [{"y": -10}, {"y": 10}], "core": [[0, -20, 0], [0, 20, 0]]}})
    affine, mask = np.diag([-2.0, 2.0, 3.0, 1.0]), np.ones((30, 30, 10), dtype=bool)
    affine[:3, 3], axis = (30, -30, -15), np.array([np.sin(0.3), np.cos(0.3), 0])
    tensors = np.broadcast_to(2e-4 * tensor.IDENTITY + 2e-3 * tensor.dyads(axis), (*mask.shape, 6))
    terrain, warp = guided.Terrain.of(tensors, mask, affine), Warp.identity(mask.shape, affine)
    first, same, other = (guided.track(rule, terrain, warp, seed).in_scanner for seed in (0, 0, 1))
    np.testing.assert_array_equal(first.points, same.points)
    assert not np.array_equal(first.points, other.points)
    span = (first.ends[1] - first.ends[0]).mean(axis=0)
    assert tensor.angle_between(span / np.linalg.norm(span), datasets.cosines(affine) @ axis) < 3
