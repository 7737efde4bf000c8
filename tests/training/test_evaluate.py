import numpy as np
import pytest

from dtidl_bids.cli import tools
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.training.evaluation import split
from tests.support import datasets, real
from tests.support.datasets import ball, table, write_series


def test_the_short_scan_and_its_reference_share_nothing_but_a_lone_b0():
    for b0, shared in ((1, {0}), (3, set())):
        volumes = split(Gradients(*table(30, b0)), 12, seed=0)
        assert set(volumes.short) & set(volumes.left_out) == shared
        assert (len(volumes.short), len(volumes.left_out)) == (13, 18 + max(b0 - 1, 1))


def test_it_writes_the_table_the_page_and_the_short_gradient_table(bids, out):
    path = write_series(bids, gradients=table(32), data=ball(*table(32), snr=15), affine=datasets.grid(2), order="ASR")
    assert tools.main(["evaluate", str(path), str(out), "--directions", "6", "30", "--estimator", "dodti"]) == 0
    found = datasets.columns(out / "evaluation.tsv")
    assert found["estimator"] == ("wlls", "mppca+wlls", "blur+wlls", "dodti")
    for worse_when_larger in ("fa_mae", "fa_nrmse", "angle", "signal"):
        assert float(found[worse_when_larger][3]) < float(found[worse_when_larger][0])
    for better_when_larger in ("fa_psnr", "fa_ssim"):
        assert float(found[better_when_larger][3]) > float(found[better_when_larger][0])
    assert float(found["worth"][3]) > float(found["worth"][0]) == pytest.approx(5, abs=1.5)
    assert float(found["diffuse_md_kept"][0]) == pytest.approx(1, abs=0.15)
    html = (out / "evaluation.html").read_text()
    assert "Bland-Altman" in html
    assert "30 directions are not judged" in html
    short, dense = np.loadtxt(out / "best-6-directions.bvec").T, np.loadtxt(datasets.sibling(path, ".bvec")).T
    assert short.shape == (7, 3)
    assert np.linalg.norm(short[:, None] - dense, axis=2).min(axis=1).max() < 1e-6


def test_a_short_scan_is_refused(bids, out, capsys):
    assert tools.main(["evaluate", str(write_series(bids)), str(out)]) == 65
    assert "needs 12 or more" in capsys.readouterr().err


@pytest.mark.real
def test_it_agrees_with_the_independent_yardstick(out):
    path, fewdir = real.series("philips_15dir"), real.yardstick("fewdir")
    assert tools.main(["evaluate", str(path), str(out), "--directions", "6", "--estimator", "wlls"]) == 0
    ours, yardstick = datasets.columns(out / "evaluation.tsv"), fewdir.Yardstick(fewdir.load(path), 6)
    theirs = yardstick.errors(yardstick.fit(yardstick.short))
    # Each picks its own six directions and its own mask.
    assert float(ours["signal"][0]) == pytest.approx(theirs["signal"], rel=0.2)
    assert float(ours["md_mae"][0]) == pytest.approx(theirs["md"], rel=0.3)
