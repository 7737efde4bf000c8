"""Other pipelines' derivatives as input."""

import json

import nibabel as nib
import numpy as np
import pytest

from tests.support import datasets
from tests.support.anatomy import write_volume
from tests.support.plans import plan

NAME = "sub-01_space-ACPC_desc-preproc_dwi"


def as_qsiprep_writes(root, described=True, with_b=True):
    bvals, bvecs = datasets.table(12)
    path = datasets.write_series(root, NAME, (bvals, bvecs), order="LPS")
    np.savetxt(datasets.sibling(path, ".bvec"), (bvecs * [-1, -1, 1]).T)
    if with_b:
        np.savetxt(datasets.sibling(path, ".b"), np.c_[bvecs, bvals])
    if described:
        about = {"Name": "q", "BIDSVersion": "1.9.0", "DatasetType": "derivative", "GeneratedBy": [{"Name": "qsiprep"}]}
        (root / "dataset_description.json").write_text(json.dumps(about))
    image = nib.load(path)
    mask = image.get_fdata()[..., 0] > 100
    write_volume(path.with_name("sub-01_space-ACPC_desc-brain_mask.nii.gz"), mask, image.affine)
    return image.get_fdata(), mask


@pytest.mark.parametrize(
    ("described", "with_b"), [pytest.param(True, True, marks=pytest.mark.validated), (True, False), (False, True)]
)
def test_qsipreps_series_is_neither_mirrored_nor_corrected_again_and_keeps_its_mask(run, bids, out, described, with_b):
    data, mask = as_qsiprep_writes(bids, described, with_b)
    assert run("--estimator wlls --stop-after maps") == 0
    np.testing.assert_array_equal(datasets.voxels(out, "*preproc_dwi"), data[:, ::-1])
    np.testing.assert_array_equal(datasets.voxels(out, "*brain_mask"), mask[:, ::-1])
    assert abs(datasets.voxels(out, "*param-v1*")[10, 11, 8] @ datasets.OBLIQUE[:, 0]) > 0.999
    assert not [words for words in plan(bids).scans[0].warnings if "is QSIPrep's" not in words]


def test_a_b_file_beside_a_sound_bvec_changes_nothing(bids):
    bvals, bvecs = datasets.table(12)
    np.savetxt(
        datasets.sibling(datasets.write_series(bids, gradients=(bvals, bvecs), order="LPS"), ".b"), np.c_[bvecs, bvals]
    )
    assert not plan(bids).scans[0].runs[0].corrected_by


def test_a_b_file_of_another_length_is_refused(bids):
    as_qsiprep_writes(bids)
    datasets.one(bids, "*.b").write_text("0 0 0 0\n")
    assert f"{NAME}.b: it must have 13 rows" in str(plan(bids).refusals[0].error)


@pytest.mark.parametrize(
    ("name", "sidecar", "told"),
    [("desc-preproc", {}, True), ("rec-eddy", {}, True), ("acq-a", {"Plan": []}, True), ("acq-a", {}, False)],
)
def test_other_input_that_looks_preprocessed_is_told_of(bids, name, sidecar, told):
    datasets.write_series(bids, f"sub-01_{name}_dwi", sidecar=sidecar)
    assert ("looks preprocessed" in plan(bids).scans[0].warnings[0]) == told
    assert not plan(bids, skip_preprocessing=True).scans[0].warnings
