"""The T1w and users' masks through the command, on a real head."""

import json
import re
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage

from dtidl_bids.compute.device import CPU
from dtidl_bids.core.volume import Volume
from dtidl_bids.preproc.mask import brain_mask
from dtidl_bids.registration.contrast import Diffusion
from dtidl_bids.registration.rigid import align
from tests.support import anatomy, atlas, datasets, heads, real, scans, sparing

pytestmark = pytest.mark.real
HEAD = "siemens_appa"
QUICK = "--skip-preprocessing --estimator wlls --bvec-check off"


def record(output):
    return json.loads(datasets.one(output, "*_record.json").read_text())


def test_a_far_off_t1w_is_overlaid_and_a_lesion_drawn_on_it_leaves_the_other_side_alone(
    run, bids, out, tmp_path, monkeypatch
):
    sparing.track_only(monkeypatch, atlas.CLASSIC)
    scan, t1 = scans.load(HEAD, "PA"), anatomy.t1_of(HEAD)
    mask = brain_mask(scan)
    points, good = apply_affine(scan.affine, np.argwhere(mask)), align(Diffusion.of(scan, mask, CPU), t1).matrix
    centre, motion = anatomy.lesion_centre(mask, scan.affine), anatomy.far_off(points.mean(axis=0), 0)
    heads.write(tmp_path / "whole", scan)
    assert run(QUICK, tmp_path / "whole", tmp_path / "before") == 0

    cavity, on_t1 = (
        anatomy.lesion_at(centre, *grid)
        for grid in ((mask.shape, scan.affine), (t1.data.shape, np.linalg.solve(good, t1.affine)))
    )
    heads.write(bids, replace(scan, data=anatomy.with_fluid(scan.data, scan.gradients.bvals, cavity, mask)))
    # The one is stored right-handed and the other left-handed.
    flip = nib.affines.from_matvec(np.diag([-1, 1, 1]), [len(t1.data) - 1, 0, 0])
    file = anatomy.write_volume(
        bids / "sub-01/anat/sub-01_T1w.nii.gz", (t1.data * ~on_t1)[::-1], motion @ t1.affine @ flip
    )
    anatomy.write_volume(bids / "sub-01/anat/sub-01_T1w_label-lesion_roi.nii.gz", on_t1, motion @ t1.affine)
    assert run(f"{QUICK} --output-spaces T1w") == 0

    to_scan, to_t1 = (datasets.one(out, f"*from-{pair}*.txt") for pair in ("T1w_to-dwiref", "dwiref_to-T1w"))
    errors = anatomy.points_by_itk(to_scan, points[::100]) - apply_affine(motion @ good, points[::100])
    assert np.sqrt(np.square(errors).sum(axis=1).mean()) < 0.7
    native, overlaid = (datasets.one(out, f"sub-01_{space}model*param-fa_*.nii.gz") for space in ("", "space-T1w_"))
    inner = ndimage.binary_erosion(nib.load(overlaid).get_fdata() > 0, iterations=3)
    assert inner.sum() > 0.5 * mask.sum()
    assert nib.load(overlaid).header.get_zooms() == pytest.approx((3, 3, 3), abs=0.01)
    np.testing.assert_allclose(
        anatomy.by_itk(native, to_t1, overlaid)[inner], nib.load(overlaid).get_fdata()[inner], atol=1e-3
    )
    brain = datasets.voxels(out, "*brain_T1w")
    assert np.corrcoef(anatomy.by_itk(file, to_scan, native)[brain > 0], brain[brain > 0])[0, 1] > 0.95
    assert not brain[datasets.voxels(out, "*brain_mask") == 0].any()

    assert (datasets.voxels(out, "*label-L_mask") != cavity).sum() < 0.1 * cavity.sum()
    assert record(out)["metrics"]["lesion_volume"] == pytest.approx(anatomy.LESION_ML, rel=0.05)
    shares = pd.read_csv(datasets.one(out, "*bundles*.tsv"), sep="\t", index_col="tractID")["lesion_share"]
    assert shares.filter(like="Right").max() == 0 < shares.filter(like="Left").max()
    before, after = (
        pd.read_csv(datasets.one(folder, "*profiles*.csv"), index_col=["tractID", "nodeID"])["dti_fa"].filter(
            like="Right"
        )
        for folder in (tmp_path / "before", out)
    )
    assert len(before) >= 600
    assert before.index.equals(after.index)
    assert (after - before).abs().mean() < 0.015
    page = (out / "sub-01.html").read_text()
    assert "which registration left out" in page
    assert "white matter, outlined on the scan" in page


def test_a_lesion_follows_its_image_of_any_contrast_and_a_look_alike_is_a_doubt(run, bids, out, tmp_path, monkeypatch):
    """The T2w is another run's b0, 30 mm from the scan by its header. A second image shares its grid, 12 mm off."""
    monkeypatch.setattr("dtidl_bids.registration.rigid.TURNS", ((0,),) * 3)
    sparing.limit_iterations(monkeypatch, 8)
    scan, own = heads.small(), tmp_path / "own/sub-01/anat"
    heads.write(bids, scan)
    mask, epi = brain_mask(scan), nib.load(datasets.one(real.DATA / "philips_anatomy", "*_epi.nii.gz"))
    centre, t2 = anatomy.lesion_centre(mask, scan.affine), epi.dataobj[..., 0]
    affine = nib.affines.from_matvec(np.eye(3), [0, 18, -24]) @ epi.affine
    anatomy.write_volume(bids / "sub-01/anat/sub-01_T2w.nii", t2, affine)
    anatomy.write_volume(own / "sub-01_desc-slid_T2w.nii", np.roll(t2, 6, axis=0), affine)
    drawn = anatomy.lesion_at(centre, t2.shape, epi.affine)
    anatomy.write_volume(own / "sub-01_label-L_mask.nii", drawn, affine)
    options = f"{QUICK} --stop-after preproc --derivatives {tmp_path / 'own'}"
    assert run(options) == 0
    found = apply_affine(scan.affine, np.argwhere(datasets.voxels(out, "*label-L_mask")).mean(axis=0))
    # heads.small() puts each block at its first voxel.
    assert np.linalg.norm(found + scan.affine[:3, :3].sum(axis=1) / 4 - centre) < 2.5
    assert re.search(r"sub-01_T2w.nii, but .*desc-slid_T2w.nii too, .* 1[123] mm", record(out)["doubts"][0])


def test_an_inverted_lesion_mask_is_refused(run, bids, tmp_path, capsys):
    image = nib.load(datasets.write_series(bids))
    inverted = np.ones(image.shape[:3])
    inverted[8:12, 8:12, 6:10] = 0
    anatomy.write_volume(tmp_path / "own/sub-01/dwi/sub-01_label-L_mask.nii", inverted, image.affine)
    assert run(f"{QUICK} --stop-after preproc --derivatives {tmp_path / 'own'}") == 65
    assert "label-L_mask.nii: it covers 9" in capsys.readouterr().err


def test_runs_that_are_corrected_from_the_t1w_alone_come_to_agree(run, tmp_path):
    alignment, series = real.yardstick("alignment"), []
    for label in ("AP", "PA"):
        dataset = anatomy.copy_run(tmp_path / label, HEAD, label)
        assert run("--sdc-method anat --hmc-model none --stop-after preproc", dataset, tmp_path / f"out{label}") == 0
        series.append(datasets.one(tmp_path / f"out{label}", "*preproc_dwi.nii.gz"))
    assert alignment.pair(anatomy.joined(series))["difference"] <= 0.28


def test_a_mirrored_t1w_is_refused_and_the_native_maps_are_written(run, bids, out, tmp_path, capsys):
    anatomy.copy_run(bids, HEAD)
    t1 = anatomy.t1_of(HEAD)
    anatomy.write_volume(bids / "sub-01/anat/sub-01_T1w.nii.gz", t1.data[::-1], t1.affine)
    assert run(f"{QUICK} --stop-after maps --output-spaces T1w") == 0
    assert "sub-01_T1w.nii.gz could not be aligned" in record(out)["faults"][0]
    assert list(out.rglob("*param-fa_*"))
    assert not list(out.rglob("*T1w*"))
    anatomy.write_volume(tmp_path / "own/sub-01/anat/sub-01_desc-brain_mask.nii", t1.data > 0, t1.affine)
    assert run(f"{QUICK} --stop-after maps --derivatives {tmp_path / 'own'}") == 65
    assert "desc-brain_mask.nii: it lies on the T1w" in capsys.readouterr().err


def test_a_brain_mask_replaces_ours_from_either_frame_and_a_poor_one_is_a_doubt(run, bids, out, tmp_path):
    anatomy.copy_run(bids, HEAD)
    scan, t1 = scans.load(HEAD), anatomy.t1_of(HEAD)
    given = ndimage.binary_erosion(brain_mask(scan), iterations=1)
    given[:36] = False
    drawn = Volume(given, scan.affine).on_grid(t1.data.shape, t1.affine) > 0.5
    motion = anatomy.far_off(np.zeros(3), 2)
    anatomy.write_volume(bids / "sub-01/anat/sub-01_T1w.nii.gz", t1.data, motion @ t1.affine)
    anatomy.write_volume(tmp_path / "a/sub-01/anat/sub-01_desc-brain_mask.nii", 255 * drawn, motion @ t1.affine)
    anatomy.write_volume(tmp_path / "b/sub-01/dwi/sub-01_desc-brain_mask.nii", given, scan.affine)
    for folder, options, share in (("a", "", 0.15), ("b", "--anat-modality none", 0)):
        assert run(f"{QUICK} --stop-after maps {options} --derivatives {tmp_path / folder}") == 0
        assert ((datasets.voxels(out, "*param-md_*") > 0) != given).sum() <= share * given.sum()
        assert any("overlaps little" in doubt for doubt in record(out)["doubts"])
