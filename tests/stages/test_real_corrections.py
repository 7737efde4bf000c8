"""The built-in corrections on real scans, judged by the independent yardsticks and by planted faults."""

import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from dtidl_bids.cli import app
from dtidl_bids.preproc.mask import brain_mask
from dtidl_bids.preproc.opposed import estimate_field
from tests.support import datasets, heads, planting, real, scans, sparing

pytestmark = pytest.mark.real
GEOMETRY = "--denoise-method none --unringing-method none --stop-after preproc"


@pytest.fixture(scope="module")
def head():
    return planting.still_head(volumes=17)


@pytest.fixture(scope="module")
def own_motion(head, linear, tmp_path_factory):
    root = tmp_path_factory.mktemp("unplanted")
    planting.write_unplanted(root / "in", head)
    words = f"{root}/in {root}/out participant -w {root}/work --skip-bids-validation {GEOMETRY}"
    assert app.main([*words.split(), *linear]) == 0
    return datasets.motion_of(root / "out")


@pytest.mark.xdist_group("planted")
@pytest.mark.parametrize(("order", "polarity"), [("ALS", 1), ("LSP", -1)])
def test_planted_motion_field_and_dropouts_are_recovered(
    run, bids, out, head, own_motion, order, polarity, monkeypatch
):
    sparing.limit_iterations(monkeypatch, 20)
    planted = planting.plant(bids, head, order, polarity, dropouts=20)
    assert run(GEOMETRY) == 0
    found = planting.score(out, planted, own_motion)
    assert max(found["shift_rms_mm"], found["turn_rms_deg"], found["field_rms_voxels"]) < 0.3
    assert found["dropouts_found"] >= 0.95
    assert found["false_alarms"] < 0.01

    data, _, _, bvecs = datasets.read_series(datasets.one(out, "*preproc_dwi.nii.gz"))
    assert np.degrees(np.arccos((bvecs * head.bvecs).sum(axis=1)[1:].clip(max=1))).max() < 0.8
    slice_means = np.einsum("xyzn,xyz->zn", data, planted.brain) / np.maximum(
        np.einsum("xyzn,xyz->zn", head.data, planted.brain), 1
    )
    assert slice_means[15:50].min() > 0.88


def test_six_directions_are_aligned_and_their_dropouts_flagged_but_kept(run, bids, out, head, capsys, monkeypatch):
    sparing.limit_iterations(monkeypatch, 20)
    six = real.yardstick("fewdir").split(SimpleNamespace(bvals=head.bvals, world_bvecs=head.bvecs), 6)[0]
    short = replace(head, data=head.data[..., six], bvals=head.bvals[six], bvecs=head.bvecs[six])
    planted = planting.plant(bids, short, dropouts=4)
    assert run(GEOMETRY) == 0
    error = (datasets.motion_of(out) - planted.motion)[1:]
    assert (error.std(axis=0) < [0.3] * 3 + [np.radians(0.3)] * 3).all()
    assert planting.score(out, planted, planted.motion * 0)["dropouts_found"] == 1
    assert set(datasets.columns(datasets.one(out, "*confounds*.tsv"))["replaced_slices"]) == {"0"}
    assert "too few directions to predict" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("kind", "polarity"), [("phasediff", 1), ("phases", -1), ("fieldmap", -1), ("epi", 1), ("unsigned", 1)]
)
def test_a_field_measured_at_another_head_position_is_carried_over(
    run, bids, out, head, kind, polarity, capsys, monkeypatch
):
    sparing.limit_iterations(monkeypatch, 12)
    field, elsewhere = planting.field_of(head), np.array([2.0, -1.5, 1.0, 0.03, 0.0, -0.03])
    data = np.stack([planting.distorted(head.data[..., n], polarity * planting.READOUT * field) for n in range(13)], -1)
    encoding = {"PhaseEncodingDirection": "j" + "-" * (polarity < 0), "TotalReadoutTime": planting.READOUT}
    unsigned = {"PhaseEncodingAxis": "j", "TotalReadoutTime": planting.READOUT}
    table = head.bvals[:13], head.bvecs[:13]
    datasets.write_series(bids, "sub-01_dwi", table, data, head.affine, unsigned if kind == "unsigned" else encoding)
    hz, b0 = planting.moved(field, head, elsewhere), planting.moved(head.data[..., 0], head, elsewhere).clip(0)
    link = {"IntendedFor": "bids::sub-01/dwi/sub-01_dwi.nii.gz"}

    def phase(seconds):
        return np.angle(np.exp(2j * np.pi * hz * seconds)) / np.pi * 4096

    def epi(sign):
        return planting.distorted(b0, sign * planting.READOUT * hz)

    magnitude = np.sqrt(ndimage.gaussian_filter(b0, 0.4))
    files = {
        "phasediff": {
            "phasediff": (phase(0.01), {"EchoTime1": 0.005, "EchoTime2": 0.015}),
            "magnitude1": (magnitude, {}),
        },
        "phases": {
            "phase1": (phase(0.01), {"EchoTime": 0.01}),
            "phase2": (phase(0.017), {"EchoTime": 0.017}),
            "magnitude1": (magnitude, {}),
        },
        "fieldmap": {"fieldmap": (hz, {"Units": "Hz"}), "magnitude": (magnitude, {})},
        "epi": {
            f"dir-{label}_epi": (epi(sign), encoding | {"PhaseEncodingDirection": code})
            for label, sign, code in (("a", 1, "j"), ("b", -1, "j-"))
        },
        # The run is first taken to be like the later label, which is wrong here.
        "unsigned": {"dir-a_epi": (epi(1), unsigned), "dir-b_epi": (epi(-1), unsigned)},
    }[kind]
    for name, (image, sidecar) in files.items():
        datasets.write_image(bids, f"sub-01_{name}", image, head.affine, sidecar | link, order="RAS")
    assert run(f"{GEOMETRY} --hmc-model none") == 0
    brain, truth = head.brain, head.data[..., 0]
    assert np.sqrt(np.mean((datasets.voxels(out, "*_fieldmap") - field)[brain] ** 2)) * planting.READOUT < 0.15
    assert (
        np.abs(datasets.voxels(out, "*dwiref") - truth)[brain].mean() < 0.4 * np.abs(data[..., 0] - truth)[brain].mean()
    )
    assert "check its sign" not in capsys.readouterr().out
    assert datasets.sidecar_of(out, "*_fieldmap").get("SignKnown", True) == (kind != "unsigned")
    assert ("PhaseEncodingDirection" in datasets.sidecar_of(out, "*preproc_dwi")) == (kind != "unsigned")


@pytest.mark.validated
def test_a_real_opposed_pair_agrees_after_correction(run, out):
    assert run(GEOMETRY, real.DATA / "siemens_appa") == 0
    alignment = real.yardstick("alignment")
    assert alignment.pair(alignment.load(datasets.one(out, "sub-01_desc-preproc_dwi.nii.gz")))["difference"] <= 0.115


def test_shading_in_the_reverse_b0_hardly_moves_the_field():
    forward, reverse = (heads.binned(scans.load("siemens_appa", label), (2, 1, 2)) for label in ("AP", "PA"))
    first, second = (run.select(np.arange(1)) for run in (forward, reverse))
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, length) for length in second.data.shape[:3]), indexing="ij")
    gain = 1 + 0.15 * y - 0.2 * np.exp(-(x * x + y * y + z * z) / 0.15)
    shaded = replace(second, data=second.data * gain[..., None].astype(np.float32))
    change = estimate_field([first, shaded]).hz - estimate_field([first, second]).hz
    mm = change[brain_mask(forward)] * first.encoding.readout_time * first.voxel_sizes[1]
    assert np.sqrt(np.mean(mm**2)) < 0.3


def test_real_motion_is_corrected_without_blur(run, out):
    assert run(GEOMETRY, real.DATA / "philips_moving") == 0
    alignment = real.yardstick("alignment")
    found = alignment.motion(alignment.load(datasets.one(out, "*preproc_dwi.nii.gz")))
    assert found["signal"] <= 0.086
    assert found["fa_p90"] >= 0.5


@pytest.mark.parametrize("mode", ["warn", "fix"])
def test_a_mirrored_table_is_told_of_and_fixed_only_on_request(run, bids, out, mode, capsys):
    shutil.copytree(real.DATA / "philips_15dir", bids, copy_function=shutil.copyfile)
    bvec = datasets.one(bids, "*.bvec")
    right = np.loadtxt(bvec)
    np.savetxt(bvec, right * [[1], [-1], [1]])
    assert run(f"--skip-preprocessing --stop-after preproc --bvec-check {mode}") == 0
    assert (
        "sub-01_dwi.bvec does not fit the anatomy: fibres are more coherent with its rows as (x, -y, z)"
        in capsys.readouterr().out
    )
    np.testing.assert_allclose(
        np.loadtxt(datasets.one(out, "*.bvec")), right if mode == "fix" else np.loadtxt(bvec), atol=1e-4
    )
