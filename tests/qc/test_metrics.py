import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.stats.qc import neighboring_dwi_correlation
from nipype.algorithms.confounds import FramewiseDisplacement

from dtidl_bids.core.gradients import Gradients
from dtidl_bids.preproc.alignment import framewise_displacement
from dtidl_bids.qc.metrics import DESCRIPTIONS, neighbour_correlation
from dtidl_bids.qc.verdict import judge, outliers
from tests.support import datasets
from tests.support.datasets import ball, table


def test_neighbour_correlation_matches_dipy():
    bvals, bvecs = table(20)
    data = ball(bvals, bvecs, snr=5)
    theirs = neighboring_dwi_correlation(data, gradient_table(bvals, bvecs=bvecs))
    assert neighbour_correlation(data.reshape(-1, 21), Gradients(bvals, bvecs)) == pytest.approx(theirs, abs=1e-6)


def test_framewise_displacement_matches_nipype(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    motion = np.random.default_rng(0).normal(0, [1, 1, 1, 0.02, 0.02, 0.02], (9, 6))
    np.savetxt("motion.txt", motion)
    theirs = FramewiseDisplacement(in_file="motion.txt", parameter_source="SPM").run().outputs.fd_average
    assert framewise_displacement(motion, np.zeros(9))[1:].mean() == pytest.approx(theirs)


def test_every_metric_is_written_and_explained(demo):
    path = datasets.one(demo[0] / "derivatives", "*desc-image_qc.tsv")
    found, sidecar = datasets.columns(path), datasets.sidecar_of(path.parent, "*desc-image_qc")
    assert list(found) == list(DESCRIPTIONS)
    assert all(sidecar[name]["Description"] for name in found)
    absent = {name for name, (value,) in found.items() if value == "n/a"}
    assert absent == {"held_out_ratio", "lesion_volume", "anat_correlation"}
    assert float(found["raw_snr"][0]) == pytest.approx(16, rel=0.3)


@pytest.mark.parametrize(
    ("metrics", "level", "topic"),
    [
        ({"mean_fd_restricted": 0.3, "raw_snr": 20}, "pass", None),
        ({"mean_fd_restricted": 1.5}, "check", "Motion"),
        ({"mean_fd_restricted": 1.5, "raw_snr": 4}, "fail", "Noise"),
        ({"bvec_mismatch": 1}, "fail", "Gradient table"),
        ({"unreplaced_slices": 1}, "check", "Dropouts"),
    ],
)
def test_the_verdict_leads_with_the_gravest_reason(metrics, level, topic):
    verdict = judge(metrics, None, [])
    assert verdict.level == level
    assert [reason.partition(":")[0] for reason in verdict.reasons[:1]] == [topic][: bool(topic)]


def test_only_a_gap_that_is_large_and_on_the_bad_side_is_an_outlier():
    cohort = [{"raw_snr": snr} for snr in (25, 25.1, 25.2, 24.9, 25, 23, 60, 12)]
    assert [bool(flags) for flags in outliers(cohort)] == [False] * 7 + [True]
    assert not any(outliers(cohort[-4:]))
