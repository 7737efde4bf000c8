import re
import shutil

import pytest

from tests.support.browser import page_at
from tests.support.datasets import ball, table, write_series


def test_the_report_is_self_contained_and_is_rebuilt_from_the_derivatives_alone(run, bids, out, tmp_path):
    write_series(bids, gradients=table(12), data=ball(*table(12), snr=20))
    assert run() == 0
    report = out / "sub-01.html"
    html = report.read_text()
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"]*)"', html)} == {"data:"}
    for words in ("Colour FA", "Brain mask", "Head motion", "eddy is not installed", "Held-out check passed"):
        assert words in html
    report.unlink()
    shutil.rmtree(bids)
    shutil.rmtree(tmp_path / "work földer")
    assert run("--reports-only") == 0
    assert report.read_text() == html


def test_text_from_a_sidecar_stays_text(run, bids, out):
    write_series(bids, sidecar={"PhaseEncodingDirection": "<script>alert(1)</script>"})
    assert run() == 65
    html = (out / "sub-01.html").read_text()
    assert "&lt;script&gt;" in html
    assert "<script>alert" not in html


def test_sessions_run_apart_share_a_report_and_a_mended_failure_leaves_it(run, bids, out):
    write_series(bids, "sub-01_ses-a_dwi")
    write_series(bids, "sub-01_ses-b_run-1_dwi")
    write_series(bids, "sub-01_ses-b_run-2_dwi").write_bytes(b"broken")
    quick = "--skip-preprocessing --stop-after preproc --session-label"
    assert run(f"{quick} b") == 65
    write_series(bids, "sub-01_ses-b_run-2_dwi")
    assert run(f"{quick} a") == run(f"{quick} b") == 0
    html = (out / "sub-01.html").read_text()
    assert re.findall(r"<h2>(.*)</h2>", html) == ["sub-01_ses-a", "sub-01_ses-b"]
    assert "Failed" not in html


def test_the_methods_name_what_ran_and_nothing_else(demo):
    logs = demo[0] / "derivatives" / "logs" / "sub-demo"
    text, bibtex = ((logs / f"CITATION.{end}").read_text() for end in ("md", "bib"))
    for words in ("Kellner et al. 2016", "opposed phase encoding", "DoDTI", "weighted linear", "AFQ"):
        assert words in text
    assert not re.search("MP-PCA|topup|NODDI|deconvolution", text)
    assert bibtex.count("@article{") == text.count("\n- ")


@pytest.mark.browser
def test_the_page_opens_offline_and_its_slider_moves_through_the_slices(demo):
    report = demo[0] / "derivatives" / "sub-demo.html"
    assert report.stat().st_size < 8e6
    with page_at(report) as page:
        assert page.locator(".verdict .badge").inner_text() == "Pass"
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        viewer = page.locator(".viewer").first
        before = viewer.locator(".window").first.screenshot(), viewer.locator("output").inner_text()
        viewer.locator("input").press("ArrowRight")
        assert viewer.locator(".window").first.screenshot() != before[0]
        assert int(viewer.locator("output").inner_text()) > int(before[1])
