"""Guided tracking on a real head: it finds the tracts, and none that the data do not hold."""

import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from dtidl_bids.core import tensor
from dtidl_bids.core.frames import grid_in_mm, voxel_sizes
from dtidl_bids.core.volume import Volume
from dtidl_bids.registration.warp import Warp
from dtidl_bids.tracts import bundles, guided, profiles
from dtidl_bids.tracts.anchoring import anchor
from dtidl_bids.tracts.rules import parse_rules
from dtidl_bids.tracts.streamlines import Streamlines
from tests.support import atlas, datasets, disease
from tests.support.placed import RULES, Placed, expected

pytestmark = pytest.mark.xdist_group("guided")
CST = "Left Corticospinal"


@pytest.fixture(scope="module")
def head():
    return Placed.of("philips_16dir", "wlls")


@pytest.fixture(scope="module")
def places(head):
    return head.placement.registration.warp.forward(grid_in_mm(head.mask.shape, head.affine))


def in_place(head, tensors):
    """With the healthy head's registration, which saw no disease."""
    return Placed(tensors, head.affine, placement=head.placement)


@pytest.mark.real
def test_every_tract_is_found_and_reaches_as_far_as_the_atlas(head):
    (lines, labels), scores = atlas.load(), []
    for tract in head.tracts():
        assert tract.status == "found" and len(tract.streamlines) > 2 * bundles.MIN_GUIDED, tract.name
        assert np.isfinite(head.fa_along(tract)).all() and tract.nodes.tracked.mean() > 0.7, tract.name
        if tract.name in atlas.CLASSIC:
            theirs = atlas.points_of(lines, labels, atlas.CLASSIC[tract.name])
            ours = head.placement.registration.warp.forward(tract.streamlines.points[::3])
            volume = np.unique(np.rint(theirs / 2), axis=0) * 2
            near = ((ours, volume, 4), (volume, ours, 6))
            scores.append([np.isfinite(KDTree(a).query(b, distance_upper_bound=mm)[0]).mean() for a, b, mm in near])
    assert (np.median(scores, axis=0) >= [0.8, 0.9]).all()
    assert np.min(scores) >= 0.6


@pytest.mark.real
def test_a_severed_tract_shows_its_lesion_and_the_other_side_is_left_alone(head, places):
    lesion = np.linalg.norm(places - [-24, -17, 14], axis=-1) < 16
    ill = head.changed(disease.with_lesion(head.tensors, lesion))
    names = [CST, "Right Corticospinal"]
    (left_before, right_before), (left, right) = head.tracts(names), ill.tracts(names)
    assert (left.status, len(left.streamlines), right.status) == ("interrupted", 0, "found")
    assert np.mean(ill.fa_along(right)) == pytest.approx(np.mean(head.fa_along(right_before)), rel=0.01)

    heights, kept = RULES[CST].corridor.line(profiles.NODES)[:, 2], ill.fa_along(left) / head.fa_along(left_before)
    inside, below = np.abs(heights - 14) < 8, np.abs(heights + 22) < 8
    assert np.isfinite(kept).all()
    assert kept[inside].max() < 0.3 and left.nodes.tracked[inside].max() == 0
    assert kept[below].mean() == pytest.approx(1, abs=0.03) and left.nodes.tracked[below].min() > 0.8

    true, found = (bundles.lesion_load(lines, lesion, head.affine) for lines in (left_before.streamlines, left.course))
    assert true.share > 0.15
    assert found.share == pytest.approx(true.share, abs=0.05)
    assert found.disconnection == pytest.approx(true.disconnection, abs=0.15)


@pytest.mark.real
def test_large_ventricles_are_followed(head):
    source = disease.swelling(head.maps.md, head.mask, voxel_sizes(head.affine), 100)
    swollen = head.changed(disease.moved(head.tensors, source)).placement
    pushed = swollen.template_white & (np.linalg.norm(source - np.indices(head.mask.shape), axis=0) > 2)
    true = head.placement.registration.warp.forward(apply_affine(head.affine, source[:, pushed].T))
    found = swollen.registration.warp.forward(apply_affine(head.affine, np.argwhere(pushed)))
    assert swollen.registration.sound and swollen.registration.least_jacobian > 0
    assert np.linalg.norm(found - true, axis=1).mean() < 2


@pytest.mark.real
def test_a_mirrored_table_loses_the_tracts_that_run_obliquely_to_the_mirror(head):
    mirrored = in_place(head, tensor.rotate(head.tensors, np.diag([-1, 1, 1])))
    kinds = ("Corticospinal", "Anterior Thalamic", "Inferior Fronto-occipital", "Optic Radiation")
    names = [f"{side} {kind}" for kind in kinds for side in ("Left", "Right")] + ["Forceps Major", "Forceps Minor"]
    assert [tract.name for tract in mirrored.tracts(names) if tract.status != "missing"] == []


@pytest.mark.real
def test_tensors_that_point_every_way_give_no_tract(head):
    tensors, turns = head.tensors.copy(), Rotation.random(head.mask.sum(), random_state=0).as_matrix()
    tensors[head.mask] = tensor.from_matrix(turns @ tensor.to_matrix(tensors[head.mask]) @ turns.swapaxes(1, 2))
    found = in_place(head, tensors).tracts(list(RULES)[::3])
    assert {tract.status for tract in found} == {"missing"}
    assert np.mean([tract.nodes.tracked for tract in found]) < 0.2


def test_left_and_right_are_expected_alike():
    left, right = (expected()[f"{side} Arcuate"].points for side in ("Left", "Right"))
    assert left[:, 0].max() < 0
    np.testing.assert_array_equal(left * [-1, 1, 1], right)


def test_nodes_follow_the_scans_streamlines_and_cross_a_gap_straight():
    (rule,) = parse_rules({"T": {"through": [{"y": -10}, {"y": 10}], "core": [[0, -60, 0], [0, 60, 0]]}})
    line, aside = rule.corridor.line(), np.random.default_rng(0).normal(0, 2.5, (1200, 1, 3)) * [1, 0.4, 1]
    template = Streamlines.of(line + aside[:600])
    # They lie 3 mm to the side, and swerve 7 mm further around a lesion.
    swerve = 3 + 7 * np.exp(-0.5 * (line[:, 1:2] / 6) ** 2)
    own = Streamlines.of(line + aside[600:] + swerve * [1, 0, 0])
    affine = np.eye(4)
    affine[:3, 3] = -20
    lesion = Volume(np.linalg.norm(grid_in_mm((41, 41, 41), affine) - [1, 0, 0], axis=-1) < 8, affine)
    course = anchor(rule.corridor, template, own, Warp.identity((2, 2, 2), np.eye(4)), lesion)
    x, tracked = course.nodes.centres()[:, 0], course.nodes.tracked
    assert tracked[:30].min() > 0.9 and tracked[47:53].max() == 0
    assert x[:30].min() > 2 and 1.5 < x[50] < 3.5


def test_a_node_with_no_signal_or_out_of_view_is_empty():
    nodes = profiles.end_to_end(Streamlines.of([np.linspace([2, 0, 2], [2, 99, 2], 100)] * 3))
    mask = np.ones((5, 80, 5), dtype=bool)
    mask[:, 20:30] = False
    later = np.where(np.arange(80)[:, None] < 60, np.full(mask.shape, 0.5), np.nan)
    found = nodes.profiles({"first": 0.7 * mask, "later": later}, mask, np.eye(4))
    assert np.flatnonzero(np.isnan(found["first"])).tolist() == [*range(20, 30), *range(80, 100)]
    assert np.isnan(found["later"][61:]).all()
    np.testing.assert_allclose(found["later"][35:55], 0.5)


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
