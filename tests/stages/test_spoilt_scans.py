"""A real head through the command, with faults that must give the right maps or be told."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from dtidl_bids.core.encoding import Encoding
from dtidl_bids.preproc.opposed import estimate_field
from dtidl_bids.qc.verdict import judge
from tests.support import datasets, heads, planting, sparing

pytestmark = pytest.mark.real
READOUT = 0.05


def record_of(out, subject):
    return json.loads(datasets.one(out, f"sub-{subject}*_record.json").read_text())


def verdict_of(out, subject):
    record = record_of(out, subject)
    return judge(record["metrics"], record["error"], record["doubts"], record["faults"])


def test_runs_that_differ_in_gain_or_coverage_and_a_head_of_no_human_size(run, bids, out):
    head = heads.small()
    first, second = head.select(np.arange(9)), head.select(np.arange(9, 17))
    subjects = {
        "clean": [head],
        "gain": [first, replace(second, data=second.data * 1.5)],
        "thin": [first, head.select(np.r_[0, 9:17]).crop((slice(None), slice(None), slice(14, 30)))],
        "tiny": [replace(head, affine=np.diag([0.1, 0.1, 0.1, 1]) @ head.affine)],
    }
    for label, runs in subjects.items():
        for number, scan in enumerate(runs, start=1):
            heads.write(bids, scan, f"sub-{label}_run-{number}_dwi")
    assert run("--skip-preprocessing --estimator wlls --stop-after maps --bvec-check off") == 0
    clean, gain = (datasets.voxels(out, f"sub-{label}*param-md*") for label in ("clean", "gain"))
    assert np.median((gain / clean.clip(1e-9))[clean > 0]) == pytest.approx(1, abs=0.02)
    assert not record_of(out, "clean")["warnings"]
    assert "run-2_dwi.nii.gz has no b0 and another gain" in record_of(out, "gain")["warnings"][0]
    assert "run-2_dwi.nii.gz does not cover the rest" in verdict_of(out, "thin").reasons[0]
    assert "too small for a human brain" in verdict_of(out, "tiny").reasons[0]


def test_maps_that_no_brain_gives_fail_under_each_estimator(run, bids, out):
    slab = heads.small().crop((slice(None), slice(None), slice(18, 24)))
    heads.write(bids, replace(slab, gradients=replace(slab.gradients, bvals=slab.gradients.bvals * 4)))
    assert run("--skip-preprocessing --estimator dodti wlls --stop-after maps") == 0
    verdict = verdict_of(out, "01")
    assert verdict.level == "fail"
    assert [reason.split()[1] for reason in verdict.reasons if "the median MD is 0.2" in reason] == ["dodti", "wlls"]


def smooth_field(shape, axis):
    ramps = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    return 30 * (ramps[axis] ** 2 + ramps[axis] - 0.3) + 30 * np.exp(-8 * ((ramps[1] - 0.5) ** 2 + ramps[2] ** 2))


def seen(scan, hz, polarity):
    volumes = [planting.distorted(volume, polarity * READOUT * hz) for volume in np.moveaxis(scan.data, 3, 0)]
    return replace(scan, data=np.stack(volumes, axis=3).astype(np.float32), encoding=Encoding(2, 1, polarity, READOUT))


def test_each_run_is_unwarped_by_its_own_field_and_a_pair_that_is_not_opposed_by_none(run, bids, out, monkeypatch):
    sparing.limit_iterations(monkeypatch, 12)
    head = heads.small().select(np.array([0, 1, 2, 3, 6, 9, 12]))
    first, second = (smooth_field(head.data.shape[:3], axis) for axis in (0, 2))
    for name, hz, polarity in (("two_run-1", first, 1), ("two_run-2", second, 1), ("alike", first, -1)):
        encoding = {"TotalReadoutTime": READOUT, "PhaseEncodingDirection": "j-"}
        heads.write(bids, seen(head, hz, -1), f"sub-{name}_dwi", encoding | {"B0FieldSource": name})
        b0 = seen(head.select(np.arange(1)), hz, polarity).data[..., 0]
        link = {"PhaseEncodingDirection": "j", "B0FieldIdentifier": name}
        datasets.write_image(bids, f"sub-{name}_epi", b0, head.affine, encoding | link)
    assert run("--stop-after preproc --hmc-model none --bvec-check off") == 0
    series, brain = datasets.voxels(out, "sub-two*preproc_dwi"), datasets.voxels(out, "sub-two*brain_mask") > 0
    before = np.abs(seen(head, second, -1).data[..., 0] - head.data[..., 0])[brain].mean()
    assert max(np.abs(series[..., n] - head.data[..., 0])[brain].mean() for n in (0, 7)) < 0.35 * before
    assert not record_of(out, "two")["doubts"]
    assert "distorted alike" in verdict_of(out, "alike").reasons[0]
    assert {"Step": "susceptibility", "Method": "none"}.items() <= next(
        step for step in record_of(out, "alike")["steps"] if step["Step"] == "susceptibility"
    ).items()
    assert not list(out.rglob("sub-alike*fieldmap*"))


def test_shading_and_contrast_of_the_reverse_b0_are_not_taken_for_a_field():
    b0 = heads.small().select(np.arange(1))
    hz, brain = smooth_field(b0.data.shape[:3], 0), heads.small().mean_weighted() > heads.small().mean_weighted().mean()
    shading = np.exp(0.5 * np.linspace(-1, 1, b0.data.shape[1]) ** 2)[:, None, None]
    other = replace(b0, data=shading * b0.data.mean() * (b0.data / b0.data.mean()) ** 1.3)
    error = (estimate_field([seen(b0, hz, -1), seen(other, hz, 1)]).hz - hz)[ndimage.binary_erosion(brain)]
    assert error.std() * READOUT < 0.1
