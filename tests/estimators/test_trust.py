import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

from dtidl_bids.compute.weights_file import write_weights
from dtidl_bids.core.tensor import IDENTITY
from dtidl_bids.estimators.fit import fit
from dtidl_bids.estimators.trust import held_out_check
from dtidl_bids.estimators.weights import load_weights
from dtidl_bids.preproc.mask import brain_mask
from tests.support import datasets, heads
from tests.support.datasets import ball, grid, table, write_series


@pytest.fixture
def harmful_weights(tmp_path):
    weights = load_weights("dodti")
    with torch.no_grad():
        weights.network.denoiser[-1].bias[1] += 12
    write_weights(
        tmp_path / "harmful.safetensors", "dodti", weights.network.architecture, weights.network, weights.training
    )
    return ["--weights", f"dodti={tmp_path / 'harmful.safetensors'}"]


def test_a_failed_held_out_check_flags_the_scan_and_leaves_it_its_estimator(run, bids, out, harmful_weights):
    write_series(bids, gradients=table(16), data=ball(*table(16), snr=20))
    assert run("--skip-preprocessing", more=harmful_weights) == 0
    assert datasets.sidecar_of(out, "*param-fa_desc-dodti*")["Model"]["Parameters"]["HeldOutCheck"]["Passed"] is False
    assert "off in MD" in datasets.sidecar_of(out, "*_record")["doubts"][-1]
    assert "Held-out check failed" in (out / "sub-01.html").read_text()


@pytest.mark.parametrize(("directions", "b", "chosen"), [(30, 1000, "dodti"), (30, 3200, "wlls"), (6, 3200, "dodti")])
def test_auto_chooses_by_the_protocol(run, bids, capsys, directions, b, chosen):
    write_series(bids, gradients=table(directions, b=b))
    assert run("--dry-run") == 0
    assert re.search(rf"tensor +{chosen}: ", capsys.readouterr().out)


def spoilt(factor=1.0, sigma=0.0):
    def estimator(scan, mask):
        maps = fit(replace(scan, data=ndimage.gaussian_filter(scan.data, (sigma,) * 3 + (0,))), mask)
        return replace(maps, tensor=maps.tensor + (factor - 1) * maps.md[..., None] * IDENTITY)

    return estimator


@pytest.mark.real
@pytest.mark.parametrize(
    ("estimator", "complaint"),
    [
        (spoilt(), None),
        (spoilt(factor=1.5), "off in MD"),
        (spoilt(factor=0.9), "off in MD"),
        (spoilt(sigma=3), "anisotropy"),
        (spoilt(sigma=1), "anisotropy"),
    ],
)
def test_the_check_sees_a_wrong_md_and_a_blur(estimator, complaint):
    scan = heads.small().crop(np.s_[:, :, 14:26])
    found = " ".join(held_out_check(scan, brain_mask(scan), estimator).complaints)
    assert complaint in found if complaint else not found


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
