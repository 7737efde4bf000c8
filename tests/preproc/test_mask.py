from dataclasses import replace

import numpy as np
import pytest

from dtidl_bids.preproc.mask import brain_mask
from tests.support import anatomy, heads, real, scans

pytestmark = pytest.mark.real


def dice(first, second):
    return 2 * (first & second).sum() / (first.sum() + second.sum())


@pytest.mark.parametrize(
    ("dataset", "millilitres"),
    [("canon", 1540), ("philips_15dir", 1290), ("siemens_appa", 1410), ("siemens_oblique", 1460), ("uih", 1020)],
)
def test_the_mask_holds_the_yardsticks_brain_and_little_else(dataset, millilitres):
    """The volumes are those of masks that were looked at."""
    scan = scans.load(dataset)
    mask, fewdir = brain_mask(scan), real.yardstick("fewdir")
    assert mask[fewdir.brain_mask(fewdir.load(real.series(dataset)))].mean() > 0.98
    assert mask.sum() * scan.voxel_sizes.prod() / 1000 == pytest.approx(millilitres, rel=0.05)


def test_a_fourfold_bias_field_hardly_changes_it():
    scan = scans.load("philips_15dir")
    bias = np.geomspace(0.4, 2.5, scan.data.shape[1], dtype=np.float32)[:, None, None]
    assert dice(brain_mask(scan), brain_mask(replace(scan, data=scan.data * bias))) > 0.97


@pytest.mark.parametrize("slices", [1, 2, 6])
def test_a_thin_slab_gets_the_mask_of_the_whole_head(slices):
    scan, slab = scans.load("philips_15dir"), (slice(None), slice(None), slice(22, 22 + slices))
    assert dice(brain_mask(scan)[slab], brain_mask(scan.crop(slab))) > 0.96


def test_a_cavity_that_opens_to_the_surface_stays_in():
    scan = scans.load("philips_15dir")
    brain = brain_mask(scan)
    cavity = anatomy.lesion_at(anatomy.lesion_centre(brain, scan.affine) - [22, 0, 0], brain.shape, scan.affine) & brain
    found = brain_mask(replace(scan, data=anatomy.with_fluid(scan.data, scan.gradients.bvals, cavity, brain)))
    assert found[cavity].mean() > 0.95
    assert dice(found, brain) > 0.99


def test_bright_eyes_stay_out():
    scan = scans.load("siemens_oblique", "ortho")
    b0, front = scan.mean_b0(), (slice(None), slice(58, None), slice(0, 4))
    eyes = b0[front] > np.percentile(b0[b0 > b0.mean()], 95)
    assert eyes.sum() > 50
    assert not brain_mask(scan)[front][eyes].any()


def test_neither_shading_nor_size_nor_padding_changes_it():
    scan = heads.small()
    mask, axes = brain_mask(scan), np.meshgrid(*(np.linspace(-1, 1, n) for n in scan.data.shape[:3]), indexing="ij")
    for gain in (1 + 5 * sum(axis**2 for axis in axes).clip(max=1), np.exp(1.3 * axes[1])):
        assert dice(mask, brain_mask(replace(scan, data=scan.data * gain[..., None]))) > 0.98
    for size in (0.1, 3):
        assert dice(mask, brain_mask(replace(scan, affine=np.diag([size] * 3 + [1]) @ scan.affine))) > 0.98
    assert dice(np.pad(mask, 20), brain_mask(replace(scan, data=np.pad(scan.data, [(20, 20)] * 3 + [(0, 0)])))) > 0.98
