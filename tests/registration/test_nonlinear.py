import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation

from dtidl_bids.core import tensor
from dtidl_bids.core.frames import grid_in_mm
from dtidl_bids.estimators.fit import fit
from dtidl_bids.preproc.mask import brain_mask
from dtidl_bids.registration import demons, template
from dtidl_bids.registration.channels import FA, SHAPE, diffusion_channels, points_of
from dtidl_bids.registration.nonlinear import register
from tests.support import anatomy, disease, scans

pytestmark = pytest.mark.xdist_group("nonlinear")


class Head:
    def __init__(self):
        scan = scans.load("philips_15dir")
        self.mask, self.affine = brain_mask(scan), scan.affine
        self.maps = fit(scan, self.mask)
        self.white = self.maps.fa > 0.35
        self.found = self.register(self.maps.tensor)

    def register(self, tensors, affine=None, lesion=None):
        channels = diffusion_channels(tensors, tensors.any(axis=3), self.affine if affine is None else affine, lesion)
        return register(channels, template.tensor_template())

    def off_by(self, other, region):
        points = points_of(region, self.affine)
        return np.linalg.norm(other.warp.forward(points) - self.found.warp.forward(points), axis=1).mean()


@pytest.fixture(scope="module")
def head():
    return Head()


@pytest.fixture
def coarse(monkeypatch):
    """The judgement is made before the finest level."""
    monkeypatch.setattr(demons, "STEPS", 0)


def test_the_templates_fibres_are_mirrored_with_it():
    healthy = template.tensor_template()
    for x in (-16, 16):
        voxel = np.rint(apply_affine(np.linalg.inv(healthy.affine), [x, 32, 6])).astype(int)
        axis = tensor.decompose(tensor.from_fa_components(0.7 * healthy.images[SHAPE, *voxel]))[1][:, 0]
        # The forceps minor runs forward and outward.
        assert healthy.images[FA, *voxel] > 0.4
        assert axis[0] * axis[1] * np.sign(x) > 0.15


@pytest.mark.real
def test_a_real_head_registers_without_folding_and_the_map_inverts(head):
    found = head.found
    assert found.sound and found.used_directions
    assert found.least_jacobian > 0
    assert not found.lacking.data.any()
    points = points_of(head.white, head.affine)
    assert np.percentile(np.abs(found.warp.backward(found.warp.forward(points)) - points), 99.9) < 0.2


@pytest.mark.real
def test_a_turned_far_off_head_with_only_its_top_lands_in_the_same_place(head):
    motion, lift = np.eye(4), np.eye(4)
    motion[:3, :3] = Rotation.from_euler("xyz", [30, -15, 35], degrees=True).as_matrix()
    motion[:3, 3] = 300, -200, 500
    lift[2, 3] = 14
    affine, voxels = motion @ head.affine @ lift, np.argwhere(head.white[..., 14:])
    expected = head.found.warp.forward(apply_affine(head.affine @ lift, voxels))
    found = head.register(head.maps.tensor[:, :, 14:], affine).warp.forward(apply_affine(affine, voxels))
    assert np.linalg.norm(found - expected, axis=1).mean() < 1


@pytest.mark.real
@pytest.mark.parametrize("axis", [1, 2])
def test_a_head_stored_back_to_front_or_upside_down_is_not_called_sound(head, coarse, axis):
    mirror = np.diag(np.where(np.arange(3) == axis, -1.0, 1.0))
    assert not head.register(np.flip(tensor.rotate(head.maps.tensor, mirror), axis)).sound


@pytest.mark.real
def test_a_mirrored_table_is_noticed_and_does_not_bend_the_head(head):
    found = head.register(tensor.rotate(head.maps.tensor, np.diag([-1.0, 1, 1])))
    assert found.sound and not found.used_directions
    assert head.off_by(found, head.white) < 1.5


@pytest.mark.real
def test_lesions_are_not_shrunk_with_a_mask_or_without(head):
    centre = anatomy.lesion_centre(head.mask, head.affine)
    cavity = anatomy.lesion_at(centre, head.mask.shape, head.affine) & head.mask
    oedema = np.linalg.norm(grid_in_mm(head.mask.shape, head.affine) - centre - [60, 25, 0], axis=-1) < 14
    tensors = disease.with_lesion(disease.with_lesion(head.maps.tensor, oedema), cavity, md=None, anisotropy=0)
    found = head.register(tensors, lesion=cavity)
    assert found.sound
    assert head.off_by(found, cavity) < 2.5
    assert head.off_by(found, oedema & head.white) < 2
    assert found.abnormal.on_grid(head.mask.shape, head.affine)[oedema & head.white].mean() > 0.7
