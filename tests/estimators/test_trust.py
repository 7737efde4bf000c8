import numpy as np
import pytest
import torch

from dtidl_bids.compute.weights_file import write_weights
from dtidl_bids.estimators.weights import load_weights
from tests.support import datasets
from tests.support.datasets import ball, grid, table, write_series


@pytest.fixture
def harmful_weights(tmp_path):
    weights = load_weights("dodti")
    with torch.no_grad():
        weights.network.denoiser[-1].bias[2:7] += 12
    write_weights(
        tmp_path / "harmful.safetensors", "dodti", weights.network.architecture, weights.network, weights.training
    )
    return ["--weights", f"dodti={tmp_path / 'harmful.safetensors'}"]


@pytest.mark.parametrize(("asked", "ran"), [("auto", "wlls"), ("dodti", "dodti")])
def test_auto_obeys_a_failed_held_out_check_and_a_named_network_still_runs(run, bids, out, harmful_weights, asked, ran):
    write_series(bids, gradients=table(16), data=ball(*table(16), snr=20))
    assert run(f"--skip-preprocessing --estimator {asked}", more=harmful_weights) == 0
    assert datasets.one(out, "*param-fa_*.nii.gz").name.endswith(f"desc-{ran}_dwimap.nii.gz")
    sidecar = datasets.sidecar_of(out, "*param-fa_*")
    assert sidecar["Model"]["Parameters"]["HeldOutCheck"]["Passed"] is False
    assert sidecar["Plan"][-1]["Method"] == ran
    assert "Held-out check failed" in (out / "sub-01.html").read_text()


@pytest.mark.parametrize(
    ("b", "size", "snr", "md", "warned"),
    [
        (1000, 2, 25, 0.8e-3, []),
        (3200, 2, 60, 0.5e-3, ["b-value"]),
        (1000, 0.7, 25, 0.8e-3, ["voxel size"]),
        (1000, 2, 3.5, 0.8e-3, ["SNR"]),
        (700, 2, 25, 2.2e-3, ["the median MD (mm"]),
    ],
)
def test_a_scan_outside_the_training_range_gets_a_warning(run, bids, capsys, b, size, snr, md, warned):
    data = ball(*table(b=b), tensor=np.eye(3) * md, snr=snr)
    write_series(bids, gradients=table(b=b), data=data, affine=grid(size))
    assert run("--skip-preprocessing") == 0
    lines = [line for line in capsys.readouterr().out.splitlines() if "outside its training range" in line]
    assert len(lines) == len(warned)
    assert all(words in line for words, line in zip(warned, lines, strict=True))
