import io
import re
import shutil

import nibabel as nib
import numpy as np
import pytest
from PIL import Image

from dtidl_bids.reports.figures import embedded, shrunk_to
from tests.support.browser import page_at
from tests.support.datasets import ball, one, table, write_series


def test_the_report_is_self_contained_and_is_rebuilt_from_the_derivatives_alone(run, bids, out, tmp_path):
    write_series(bids, gradients=table(12), data=ball(*table(12), snr=20))
    assert run() == 0
    report = out / "sub-01.html"
    html = report.read_text()
    assert {link[:5] for link in re.findall(r'<\w+ [^<>]*(?:src|href)="([^"]*)"', html)} == {"data:"}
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
    assert ">Failed<" not in html


def test_the_methods_name_what_ran_and_nothing_else(demo):
    logs = demo[0] / "derivatives" / "logs" / "sub-demo"
    text, bibtex = ((logs / f"CITATION.{end}").read_text() for end in ("md", "bib"))
    for words in ("Kellner et al. 2016", "opposed phase encoding", "DoDTI", "weighted linear", "AFQ"):
        assert words in text
    assert not re.search("MP-PCA|topup|NODDI|deconvolution", text)
    assert bibtex.count("@article{") == text.count("\n- ")


@pytest.mark.browser
def test_the_page_opens_offline_and_its_viewer_shows_each_map_in_linked_planes(demo):
    report = demo[0] / "derivatives" / "sub-demo.html"
    assert report.stat().st_size < 15e6
    with page_at(report) as page:
        assert page.locator(".verdict .badge").inner_text() == "Pass"
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        words = page.locator("main").evaluate("main => [...main.querySelectorAll('td, th, p')].map(e => e.textContent)")
        assert not re.search("neighbor_corr|write_|rough_mask", " ".join(words))
        viewer = page.locator(".viewer")
        viewer.scroll_into_view_if_needed()
        page.wait_for_selector(".viewer[data-shown^=FA]")
        viewer.locator("select").select_option(label="MD by wlls")
        page.wait_for_selector(".viewer[data-shown^=MD]")
        before = viewer.locator("output").inner_text()
        viewer.locator("canvas").click(position={"x": 240, "y": 200})
        *place, value = map(float, re.findall(r"-?[\d.]+", after := viewer.locator("output").inner_text()))
    md = nib.load(one(report.parent, "*param-md_desc-wlls*.gz"))
    voxel = np.rint(nib.affines.apply_affine(np.linalg.inv(md.affine), place)).astype(int)
    assert after != before
    assert 0.3 < value == pytest.approx(min(1000 * md.get_fdata()[tuple(voxel)], 3), abs=0.02)


def test_a_page_of_many_pictures_is_brought_under_its_limit():
    noise, buffer = np.random.default_rng(0).integers(255, size=(300, 300, 3), dtype=np.uint8), io.BytesIO()
    Image.fromarray(noise).save(buffer, "PNG")
    page = f'<img src="{embedded(buffer.getvalue())}">' * 4
    assert shrunk_to(len(page), page) == page
    assert len(fitted := shrunk_to(100000, page)) < 100000
    assert fitted.count("data:image") == 4
