import subprocess

import nibabel as nib
import numpy as np
import pytest
from dipy.denoise.localpca import mppca as dipy_mppca

from dtidl_bids.preproc.denoise import mppca
from tests.support import real
from tests.support.datasets import ball, table

CLEAN = ball(*table(40))
SIGMA = 30
NOISY = CLEAN + np.random.default_rng(0).normal(0, SIGMA, CLEAN.shape).astype(np.float32)


def rms(values):
    return np.sqrt(np.mean(values**2))


def test_known_noise_is_measured_and_removed_as_well_as_dipy_does():
    ours, sigma = mppca(NOISY)
    theirs = dipy_mppca(NOISY, patch_radius=2)
    assert np.median(sigma) == pytest.approx(SIGMA, rel=0.03)
    head = CLEAN[..., 0] > 500
    assert rms((ours - CLEAN)[head]) < min(1.1 * rms((theirs - CLEAN)[head]), 0.3 * SIGMA)


def test_a_zeroed_background_stays_zero_and_does_not_lower_the_noise_beside_it():
    half = NOISY.copy()
    half[:9] = 0
    denoised, sigma = mppca(half)
    assert not denoised[:9].any()
    assert np.median(sigma[9]) == pytest.approx(SIGMA, rel=0.05)


def test_a_slab_thinner_than_the_window_is_denoised():
    denoised, sigma = mppca(NOISY[:, :, 7:9])
    assert np.median(sigma) == pytest.approx(SIGMA, rel=0.05)
    assert rms(denoised - CLEAN[:, :, 7:9]) < 0.35 * SIGMA


@pytest.mark.real
@pytest.mark.mrtrix
def test_a_real_scan_matches_mrtrix(tmp_path):
    image = nib.load(real.series("sherbrooke")).slicer[45:80, 45:80, 34:48]
    data = image.get_fdata(dtype=np.float32)
    nib.Nifti1Image(data, image.affine).to_filename(tmp_path / "in.nii")
    subprocess.run(["dwidenoise", "-quiet", "in.nii", "out.nii", "-noise", "noise.nii"], cwd=tmp_path, check=True)
    theirs, their_sigma = (nib.load(tmp_path / name).get_fdata() for name in ("out.nii", "noise.nii"))
    ours, sigma = mppca(data)
    assert np.median(np.abs(sigma / their_sigma - 1)) < 0.05
    # MRtrix keeps each window's centre and we average windows, so what is removed is alike and not equal.
    assert np.corrcoef((data - ours).ravel(), (data - theirs).ravel())[0, 1] > 0.9
    assert rms(data - ours) == pytest.approx(rms(data - theirs), rel=0.1)


def test_a_mask_changes_nothing_within_it_and_leaves_far_voxels_alone():
    data = np.random.default_rng(0).normal(100, 5, (30, 12, 12, 20)).astype(np.float32)
    mask = np.zeros(data.shape[:3], dtype=bool)
    mask[2:8, 3:9, 3:9] = True
    (whole, whole_noise), (part, noise) = mppca(data), mppca(data, mask=mask)
    np.testing.assert_allclose(part[mask], whole[mask], rtol=1e-5)
    np.testing.assert_allclose(noise[mask], whole_noise[mask], rtol=1e-5)
    np.testing.assert_array_equal(part[18:], data[18:])
    assert not noise[18:].any()
