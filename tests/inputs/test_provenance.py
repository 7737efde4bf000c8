"""Other pipelines' derivatives as input."""

import numpy as np
import pytest

from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.validation import validate
from tests.support import datasets, qsiprep
from tests.support.plans import plan

NAME = "sub-01_space-ACPC_desc-preproc_dwi"


@pytest.mark.parametrize("version", qsiprep.VERSIONS)
def test_each_release_of_qsiprep_is_known_and_passes_validation(bids, version):
    qsiprep.write(bids, version)
    assert validate(Dataset(bids), ["01"]) == []
    (scan,) = plan(bids).scans
    assert scan.runs[0].corrected_by == "QSIPrep"
    assert scan.anatomy.t1.path.name.endswith("desc-preproc_T1w.nii.gz")
    assert "MNI" not in scan.anatomy.t1.path.name
    assert scan.anatomy.brain.file.path.parent.name == "dwi"
    assert not [words for words in scan.warnings if "is QSIPrep's" not in words]


def test_a_fault_in_qsipreps_own_sidecar_is_still_found(bids):
    qsiprep.write(bids, "1.0.2")
    datasets.one(bids, f"{NAME}.json").write_text('{"EchoTime": "long"}')
    assert {finding.message.partition(":")[0] for finding in validate(Dataset(bids), ["01"])} == {"EchoTime"}


@pytest.mark.parametrize("lacking", ["nothing", "*.b", "dataset_description.json"])
def test_qsipreps_series_is_neither_mirrored_nor_corrected_again_and_keeps_its_mask(run, bids, out, lacking):
    data, mask = qsiprep.write(bids, "1.0.2")
    for path in bids.rglob(lacking):
        path.unlink()
    assert run("--estimator wlls --stop-after maps --anat-modality none") == 0
    np.testing.assert_array_equal(datasets.voxels(out, "*preproc_dwi"), data[:, ::-1])
    np.testing.assert_array_equal(datasets.voxels(out, "*brain_mask"), mask[:, ::-1])
    assert abs(datasets.voxels(out, "*param-v1*")[10, 11, 8] @ datasets.OBLIQUE[:, 0]) > 0.999
    sidecar = datasets.sidecar_of(out, "*preproc_dwi")
    assert sidecar["SpatialReference"] == f"bids:raw:sub-01/dwi/{NAME}.nii.gz"
    assert "PhaseEncodingDirection" not in sidecar
    if lacking == "nothing":
        assert validate(Dataset(out), ["01"]) == []


def test_a_b_file_beside_a_sound_bvec_changes_nothing(bids):
    bvals, bvecs = datasets.table(12)
    np.savetxt(
        datasets.sibling(datasets.write_series(bids, gradients=(bvals, bvecs), order="LPS"), ".b"), np.c_[bvecs, bvals]
    )
    assert not plan(bids).scans[0].runs[0].corrected_by


def test_a_b_file_of_another_length_is_refused(bids):
    qsiprep.write(bids, "1.0.2")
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
