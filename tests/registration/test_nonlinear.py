import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation

from dtidl_bids.estimators.fit import fit
from dtidl_bids.preproc.mask import brain_mask
from dtidl_bids.registration import template
from dtidl_bids.registration.nonlinear import register
from tests.support import anatomy, scans

pytestmark = pytest.mark.real


@pytest.fixture(scope="module")
def head():
    scan = scans.load("philips_15dir")
    mask = brain_mask(scan)
    maps, mni = fit(scan, mask), template.mni_tissue()
    channels = template.diffusion_tissue(maps.fa, maps.md, mask, scan.affine)
    return channels, mni, register(channels, mni)


def test_a_real_head_registers_without_folding_and_the_map_inverts(head):
    channels, _, found = head
    assert found.sound
    assert found.least_jacobian > 0.2
    points = apply_affine(channels.affine, np.argwhere(channels.images[1] > 0.5))
    assert np.abs(found.warp.backward(found.warp.forward(points)) - points).max() < 0.2


def test_a_turned_far_off_head_with_only_its_top_lands_in_the_same_place(head):
    channels, mni, whole = head
    motion, lift = np.eye(4), np.eye(4)
    motion[:3, :3], motion[:3, 3] = (
        Rotation.from_euler("xyz", [30, -15, 35], degrees=True).as_matrix(),
        [300, -200, 500],
    )
    lift[2, 3] = 14
    part = template.Channels(channels.images[..., 14:], motion @ channels.affine @ lift)
    voxels = np.argwhere(part.images[1] > 0.5)
    expected = whole.warp.forward(apply_affine(channels.affine @ lift, voxels))
    found = register(part, mni).warp.forward(apply_affine(part.affine, voxels))
    assert np.linalg.norm(found - expected, axis=1).mean() < 2


def test_a_head_stored_upside_down_is_not_called_sound(head):
    channels, mni, _ = head
    assert not register(template.Channels(channels.images[..., ::-1], channels.affine), mni).sound


def test_a_cavity_that_is_masked_is_not_shrunk(head):
    channels, mni, whole = head
    brain, affine = channels.images[0] > 0.5, channels.affine
    cavity = anatomy.lesion_at(anatomy.lesion_centre(brain, affine), brain.shape, affine)
    points = apply_affine(affine, np.argwhere(cavity & brain))
    found = register(template.Channels(channels.images * ~cavity, affine, cavity), mni).warp.forward(points)
    assert np.linalg.norm(found - whole.warp.forward(points), axis=1).mean() < 2
