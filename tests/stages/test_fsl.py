"""The FSL back end, through stand-in executables. Only the tests marked `fsl` run FSL itself."""

import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from dtidl_bids.core.encoding import Encoding
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.core.scan import Scan
from dtidl_bids.demo.dataset import READOUT_SECONDS, acquire
from dtidl_bids.demo.phantom import make_phantom
from dtidl_bids.stages.fsl import backend
from dtidl_bids.stages.fsl.programs import find_programs
from tests.support import datasets, fsl_standin, heads, real, scans, sparing
from tests.support.datasets import ball, grid, table, write_image, write_series

QUICK = "--denoise-method none --unringing-method none --bvec-check off --stop-after preproc --nprocs 2"
DENSE = table(20)


@pytest.fixture
def fsl(tmp_path, monkeypatch):
    folder = tmp_path / "fsl 6" / "bin"

    def install(**options):
        fsl_standin.install(folder, **options)
        monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
        return lambda: {call["program"]: call for call in fsl_standin.calls(folder)}

    return install


def encoded(direction, slices="k"):
    return {"PhaseEncodingDirection": direction, "TotalReadoutTime": 0.05, "SliceEncodingDirection": slices}


def write_pair(bids, axis="j", slices="k", order=None, data=None, gradients=DENSE):
    for label, sign in (("a", "-"), ("b", "")):
        write_series(
            bids, f"sub-01_dir-{label}_dwi", gradients, data, sidecar=encoded(axis + sign, slices), order=order
        )


def written(call, option):
    return np.loadtxt(Path(call["folder"], call["options"][option]))


def test_auto_runs_topup_then_eddy_and_reads_their_results(run, bids, out, fsl):
    calls, late_b0 = fsl(), tuple(np.roll(part, 2, axis=0) for part in DENSE)
    write_pair(bids, gradients=late_b0)
    assert run(QUICK) == 0
    topup, eddy = calls()["topup"], calls()["eddy_cpu"]
    assert topup["options"]["nthr"] == eddy["options"]["nthr"] == "2"
    assert "subsamp" not in topup["options"]
    assert not [path for call in (topup, eddy) for path in Path(call["folder"]).glob("*.gz")]
    assert {"repol", "topup", "cnr_maps"} <= eddy["options"].keys()
    assert written(topup, "datain").tolist() == written(eddy, "acqp").tolist() == [[0, -1, 0, 0.05], [0, 1, 0, 0.05]]
    assert written(eddy, "index").tolist() == [1] * 21 + [2] * 21
    assert written(eddy, "bvals")[0] == 0

    data, _, _, bvecs = datasets.read_series(datasets.one(out, "*preproc_dwi.nii.gz"))
    np.testing.assert_allclose(data[..., :21], ball(*late_b0), rtol=1e-5)
    np.testing.assert_allclose(bvecs, np.tile(late_b0[1], (2, 1)), atol=1e-6)
    # eddy's first axis points left, and its clockwise turn in that mirrored frame is a positive one.
    np.testing.assert_allclose(datasets.motion_of(out)[[2, 5]], [[0] * 6, [-1, 2, 3, 0, 0, 0.02]], atol=1e-6)
    assert datasets.columns(datasets.one(out, "*outliers*.tsv"))["slice_5"].index("1") == 3
    assert sum(map(int, datasets.columns(datasets.one(out, "*confounds*.tsv"))["replaced_slices"])) == 2
    assert datasets.columns(datasets.one(out, "*image_qc.tsv"))["dropped_slices"] == ("1",)
    assert datasets.voxels(out, "*_fieldmap").mean() == pytest.approx(fsl_standin.FIELD_HZ, abs=0.1)
    assert datasets.voxels(out, "*cnr_dwimap").shape == (20, 22, 16, 2)
    methods = [step["Method"] for step in datasets.sidecar_of(out, "*preproc_dwi")["Plan"]]
    assert methods[3:5] == ["topup", "eddy"]


@pytest.mark.parametrize(
    ("axis", "slices", "order"),
    [
        ("i", "k", "LAS"),
        ("i", "k", "RAS"),
        ("j", "k", "LPS"),
        ("j", "k", "RSA"),
        ("k", "i", "ASL"),
        ("k", "j", "LAS"),
        ("i", "j", "RSA"),
    ],
)
def test_acqparams_make_fsl_shift_each_run_back(run, bids, out, fsl, axis, slices, order):
    """The stand-in's field displaces by one voxel, so both runs come back to the undistorted ball."""
    fsl()
    for label, sign in (("a", -1), ("b", 1)):
        sidecar = encoded(axis + "-" * (sign < 0), slices)
        data = np.roll(ball(*table()), sign, "ijk".index(axis))
        write_series(bids, f"sub-01_dir-{label}_dwi", data=data, sidecar=sidecar, order=order)
    assert run(f"{QUICK} --sdc-method topup --hmc-model none") == 0
    np.testing.assert_allclose(datasets.voxels(out, "*preproc_dwi"), np.tile(ball(*table()), 2), rtol=1e-5)


@pytest.mark.parametrize("model", ["none", "eddy"])
def test_what_fsl_zeroed_leaves_the_mask_and_a_run_that_it_turned_back_has_its_table_turned(run, bids, out, fsl, model):
    fsl(moved=True)
    write_pair(bids)
    assert run(f"{QUICK} --sdc-method topup --hmc-model {model}") == 0
    data, _, _, bvecs = datasets.read_series(datasets.one(out, "*preproc_dwi.nii.gz"))
    mask = datasets.voxels(out, "*brain_mask") > 0
    assert np.flatnonzero(mask.any(axis=(0, 1))).max() == 15 - fsl_standin.LOST_SLICES
    assert data[mask].min() > 0
    if model == "none":
        felt = Rotation.from_rotvec([0, 0, fsl_standin.MOTION[5]]).apply(DENSE[1])
        np.testing.assert_allclose(bvecs, np.r_[DENSE[1], felt], atol=1e-6)


def test_each_run_keeps_its_own_readout_time(run, bids, fsl):
    calls = fsl()
    for label, direction, seconds in (("a", "j-", 0.032), ("b", "j", 0.08)):
        write_series(bids, f"sub-01_dir-{label}_dwi", DENSE, sidecar=encoded(direction) | {"TotalReadoutTime": seconds})
    assert run(QUICK) == 0
    assert written(calls()["topup"], "datain")[:, 3].tolist() == [0.032, 0.08]


def test_sagittal_slices_reach_eddy_along_its_third_axis(run, bids, out, fsl):
    calls = fsl()
    write_series(bids, gradients=DENSE, sidecar=encoded("k", "i"))
    assert run(QUICK) == 0
    eddy = calls()["eddy_cpu"]
    image = nib.load(Path(eddy["folder"], eddy["options"]["imain"]))
    assert image.shape[:3] == (22, 16, 20)
    np.testing.assert_allclose(written(eddy, "bvecs").T @ datasets.file_axes(image.affine).T, DENSE[1], atol=1e-6)
    np.testing.assert_allclose(datasets.read_series(datasets.one(out, "*preproc_dwi.nii.gz"))[3], DENSE[1], atol=1e-6)


def test_odd_sizes_and_an_older_fsl_work(run, bids, fsl):
    calls = fsl(names=("topup", "applytopup", "eddy_openmp"), old_topup=True)
    write_pair(bids, data=ball(*DENSE, shape=(20, 22, 15)))
    assert run(QUICK) == 0
    assert calls()["topup"]["options"]["subsamp"] == "1,1,1,1,1,1,1,1,1"
    assert "eddy_openmp" in calls()


def test_a_field_map_reaches_eddy_in_hz(run, bids, fsl):
    calls = fsl()
    write_series(bids, gradients=DENSE, sidecar=encoded("j"))
    link = {"IntendedFor": "dwi/sub-01_dwi.nii.gz", "Units": "rad/s"}
    write_image(bids, "sub-01_fieldmap", np.full((20, 22, 16), 2 * np.pi * 3), grid(), link)
    write_image(bids, "sub-01_magnitude", ball(*DENSE)[..., 0], grid())
    assert run(QUICK) == 0
    eddy = calls()["eddy_cpu"]
    assert nib.load(Path(eddy["folder"], eddy["options"]["field"] + ".nii")).get_fdata().mean() == pytest.approx(
        3, rel=1e-3
    )


@pytest.mark.parametrize("broken", [(), ("eddy_cuda11.0",)])
def test_the_newest_gpu_eddy_is_tried_first_and_a_fall_back_is_told(fsl, tmp_path, monkeypatch, broken):
    calls = fsl(names=("eddy_cpu", "eddy_cuda9.1", "eddy_cuda11.0"), broken=broken)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,6")
    scan = Scan(ball(*DENSE), grid(), Gradients(*DENSE), Encoding(2, 1, 1, 0.05))
    result = backend.eddy(
        scan,
        scan.data[..., 0] > 500,
        [scan.encoding],
        np.zeros(21, int),
        None,
        find_programs(),
        4,
        torch.device("cuda:1"),
    )
    assert list(calls()) == ["eddy_cpu" if broken else "eddy_cuda11.0"]
    assert broken or calls()["eddy_cuda11.0"]["gpu"] == "6"
    assert ("no CUDA device" in "".join(result.notes)) == bool(broken)


@pytest.mark.parametrize(
    ("failure", "code", "words"),
    [(fsl_standin.FAILURE, 1, "eddy_cpu failed: EDDY::: no CUDA device"), ("kill -9 $$", 75, "eddy_cpu was killed")],
)
def test_a_failing_eddy_fails_the_scan_with_its_own_words(run, bids, out, fsl, capsys, failure, code, words):
    fsl(broken=("eddy_cpu",), failure=failure)
    write_series(bids, gradients=DENSE, sidecar=encoded("j"))
    assert run(QUICK) == code
    assert words in capsys.readouterr().err
    assert not list(out.rglob("*.nii.gz"))


WITH_FSL = [("topup", "none"), ("topup", "builtin"), ("topup", "eddy"), ("builtin", "eddy"), ("none", "eddy")]


@pytest.mark.parametrize(
    ("field", "model"), [("builtin", "builtin"), *(pytest.param(*pair, marks=pytest.mark.fsl) for pair in WITH_FSL)]
)
def test_a_simulated_pair_is_unwarped_and_its_motion_found(run, bids, out, field, model, monkeypatch):
    """It needs no real scan, so that an image can run it; the built-in case shows that it can be passed."""
    sparing.limit_iterations(monkeypatch, 15)
    phantom, rng, gradients = make_phantom(5.0), np.random.default_rng(0), Gradients(*table(16))
    nodding = np.zeros((17, 6))
    nodding[9:, 2] = 2.0
    turn = np.radians([3.0, -1.5, 2.5])
    axes = datasets.cosines(phantom.affine)
    in_scanner = gradients.bvals, gradients.bvecs @ axes.T
    for number, moves in enumerate((nodding, np.tile(np.r_[0, 0, 0, turn], (17, 1)))):
        polarity = 1 if number and field != "none" else -1
        sidecar = encoded("j" + "-" * (polarity < 0)) | {"TotalReadoutTime": READOUT_SECONDS}
        data = acquire(phantom, gradients, moves, polarity, rng)
        write_series(bids, f"sub-01_run-{number}_dwi", in_scanner, data, phantom.affine, sidecar)
    assert run(f"{QUICK} --sdc-method {field} --hmc-model {model}") == 0

    data, _, _, bvecs = datasets.read_series(datasets.one(out, "*preproc_dwi.nii.gz"))
    assert data[datasets.voxels(out, "*brain_mask") > 0].any(axis=1).all()
    felt = Rotation.from_rotvec(turn).inv().apply(gradients.bvecs[1:]) @ axes.T
    # Left as they were, they would be 3.3 degrees off.
    assert np.degrees(np.linalg.norm(bvecs[18:] - felt, axis=1)).mean() < 1
    if field != "none":
        # The simulated field peaks at 60 Hz.
        assert 35 < np.percentile(datasets.voxels(out, "*_fieldmap")[phantom.brain], 99.9) < 75
    if model != "none":
        found = datasets.motion_of(out)[:, 2]
        assert found[9:17].mean() - found[1:9].mean() == pytest.approx(2.0, abs=0.5)


@pytest.mark.fsl
@pytest.mark.real
def test_real_fsl_unwarps_the_pair_and_agrees_with_the_builtin_back_end(run, bids, out, tmp_path):
    for label in ("AP", "PA"):
        scan = heads.binned(scans.load("siemens_appa", label), (2, 1, 2))
        direction = "j" + "-" * (scan.encoding.polarity < 0)
        sidecar = encoded(direction) | {"TotalReadoutTime": scan.encoding.readout_time}
        heads.write(bids, scan, f"sub-01_dir-{label}_dwi", sidecar)
    builtin = tmp_path / "builtin"
    assert run(f"{QUICK} --sdc-method topup --hmc-model eddy") == 0
    assert run(f"{QUICK} --sdc-method builtin --hmc-model builtin", output=builtin) == 0
    alignment, brain = real.yardstick("alignment"), datasets.voxels(out, "*brain_mask") > 0
    assert datasets.voxels(out, "*preproc_dwi")[brain].any(axis=1).all()
    assert alignment.pair(alignment.load(datasets.one(out, "*preproc_dwi.nii.gz")))["difference"] < 0.18
    assert np.corrcoef(*(datasets.voxels(folder, "*_fieldmap")[brain] for folder in (out, builtin)))[0, 1] > 0.9
    tables = [datasets.columns(datasets.one(folder, "*image_qc.tsv")) for folder in (out, builtin)]
    assert float(tables[0]["mean_fd"][0]) == pytest.approx(float(tables[1]["mean_fd"][0]), abs=0.5)
