import json
import shutil

import numpy as np
import pandas as pd
import pytest

from dtidl_bids.cli import app, tools
from tests.support import cohorts, datasets
from tests.support.browser import page_at

HOSTILE = '=HYPERLINK("x")</script><img src=x onerror=alert(1)>'
PARTICIPANTS = [
    ("participant_id", "group", "age", "note"),
    *((f"sub-{n:04d}", "ab"[n % 2], str(20 + n), "") for n in range(9)),
]
PARTICIPANTS[1] = ("sub-0000", "a", "20", HOSTILE)


def write_participants(bids, delimiter="\t", encoding="utf-8", ending=""):
    bids.mkdir(exist_ok=True)
    (bids / "participants.tsv").write_text("\n".join(map(delimiter.join, PARTICIPANTS)) + ending, encoding)


@pytest.fixture
def group(demo, bids, out):
    """Seven sound subjects, one that moved, and one listed but never processed."""
    snr = [{"raw_snr": 20.0 + n % 5, "mean_fd_restricted": 0.2} for n in range(7)]
    cohorts.multiply(demo[0] / "derivatives", "demo", out, [*snr, {"raw_snr": 19.0, "mean_fd_restricted": 1.1}])
    write_participants(bids)
    return lambda: app.main([str(bids), str(out), "group"])


def table(out):
    return pd.read_csv(out / "group_dwi.tsv", sep="\t", index_col="scan", keep_default_na=False)


def test_the_table_joins_participants_and_says_who_stands_out_or_is_missing(group, out):
    assert group() == 0
    found = table(out)
    assert list(found.status) == ["pass"] * 7 + ["check", "missing"]
    assert found.reasons["sub-0007"].startswith("Motion: the head moved 1.1 mm")
    assert list(found.age) == list(range(20, 29))
    assert found.note["sub-0000"] == f"'{HOSTILE}"


def test_profiles_come_out_as_afq_insight_reads_them(group, demo, out):
    assert group() == 0
    nodes, subjects = (pd.read_csv(out / f"{name}.csv", dtype={"subjectID": str}) for name in ("nodes", "subjects"))
    own = pd.read_csv(datasets.one(demo[0] / "derivatives", "*profiles_tractography.csv"))
    assert list(nodes.columns) == ["subjectID", "sessionID", *own.columns]
    assert list(subjects.subjectID) == list(nodes.subjectID.unique()) == [f"{n:04d}" for n in range(8)]
    pd.testing.assert_frame_equal(nodes[nodes.subjectID == "0003"][own.columns].reset_index(drop=True), own)


@pytest.mark.parametrize(
    "saved", [{"encoding": "utf-16"}, {"delimiter": ";", "ending": "\n;;;\n\n"}, {"encoding": "utf-8-sig"}]
)
def test_participants_read_the_same_as_a_spreadsheet_saves_them(group, bids, out, saved):
    assert group() == 0
    expected = table(out)
    write_participants(bids, **saved)
    assert group() == 0
    pd.testing.assert_frame_equal(table(out), expected)


def test_other_weights_and_a_failed_scan_are_told_of(group, out, capsys):
    paths = sorted(out.glob("logs/*/*record.json"))
    first, second = (json.loads(path.read_text()) for path in paths[:2])
    first["estimates"]["dodti"]["Weights"]["SHA256"] = "another"
    paths[0].write_text(json.dumps(first))
    paths[1].write_text(json.dumps(second | {"error": "the image is cut short", "metrics": {}, "files": []}))
    assert group() == 0
    assert "weights differ" in capsys.readouterr().out
    html = (out / "group_dwi.html").read_text()
    assert "Weights differ between scans" in html
    assert "Protocols differ" not in html
    assert "<b>sub-0001</b>: the image is cut short" in html


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("scan\trating\nsub-0001\tmaybe", "accept, reject or empty"),
        ("scan\trating\tformat_version\nsub-0001\taccept\t2", "format_version is 2"),
        ("x\ty", "no scan column"),
    ],
)
def test_bad_ratings_are_refused_and_left_alone(group, out, capsys, content, complaint):
    (out / "group_ratings.tsv").write_text(content)
    assert group() == 65
    assert complaint in capsys.readouterr().err
    assert (out / "group_ratings.tsv").read_text() == content


def test_asymmetries_can_be_tested_and_how_nodes_were_placed_is_carried_along(group, out):
    for number, path in enumerate(sorted(out.glob("sub-*/dwi/*profiles_tractography.csv"))):
        own = pd.read_csv(path).drop(columns="tracked", errors="ignore")
        own["dti_fa"] = np.where(own.tractID == "Left Corticospinal", 0.4 + 0.2 * (number % 2) + number / 1000, 0.4)
        (own.assign(tracked=0.5) if number else own).to_csv(path, index=False)
    (out / ".partial-0123abcd-nodes.csv").touch()
    assert group() == 0
    assert not list(out.glob(".partial-*"))
    assert list(pd.read_csv(out / "nodes.csv").groupby("subjectID").tracked.count() > 0) == [False] + [True] * 7

    paired = out / "group_asymmetry_nodes.csv"
    assert tools.main(["compare", str(paired), str(out / "subjects.csv"), str(out / "found"), "--test", "group"]) == 0
    found = pd.read_csv(out / "found/tract_tests.tsv", sep="\t").query("p < 0.001")
    assert found[["measure", "tractID"]].values.tolist() == [["dti_fa_asymmetry", "Corticospinal"]]
    assert found.effect.item() == pytest.approx(0.2, abs=0.002)
    regions = pd.read_csv(out / "regions.csv").query("subjectID == 0").set_index("region").dti_md_mean
    left, right = regions["Left Corticospinal"], regions["Right Corticospinal"]
    index = pd.read_csv(out / "group_asymmetry_regions.csv").query("subjectID == 0 and region == 'Corticospinal'")
    assert index.dti_md_mean_asymmetry.item() == pytest.approx((left - right) / (left + right), abs=1e-6)


def test_visits_come_with_their_years_and_choosing_one_says_what_it_overwrites(demo, bids, out, capsys):
    cohorts.multiply(demo[0] / "derivatives", "demo", out, [{}] * 2, sessions=("a", "b"))
    write_participants(bids)
    (bids / "sub-0001").mkdir()
    (bids / "sub-0001/sub-0001_sessions.tsv").write_text("session_id\tacq_time\nses-a\t2020-01-01\nses-b\t2024-01-01")
    assert app.main([str(bids), str(out), "group"]) == 0
    subjects = pd.read_csv(out / "subjects.csv", dtype=str, keep_default_na=False)
    assert subjects[["subjectID", "sessionID", "group", "years"]].values.tolist() == [
        ["0000", "a", "a", ""],
        ["0000", "b", "a", ""],
        ["0001", "a", "b", "0.0000"],
        ["0001", "b", "b", "4.0000"],
    ]
    assert "overwritten" not in capsys.readouterr().out
    assert app.main([str(bids), str(out), "group", "--session-label", "a"]) == 0
    assert "overwritten with only the sessions a, and lose 2 scans" in capsys.readouterr().out
    assert "hold only the sessions a" in (out / "group_dwi.html").read_text()


def test_there_must_be_results(bids, out):
    bids.mkdir()
    assert app.main([str(bids), str(out), "group"]) == 18


def names(page):
    return [cell.split()[0] for cell in page.locator("#scans tbody td:nth-child(2)").all_inner_texts()]


@pytest.mark.browser
def test_the_page_sorts_filters_splits_and_links(group, demo, out):
    assert group() == 0
    shutil.copyfile(demo[0] / "derivatives" / "sub-demo.html", out / "sub-0007.html")
    with page_at(out / "group_dwi.html") as page:
        page.get_by_role("button", name="SNR").click()
        assert (names(page)[0], names(page)[-1]) == ("sub-0007", "sub-0008")
        page.get_by_role("button", name="SNR").click()
        assert (names(page)[0], names(page)[-1]) == ("sub-0004", "sub-0008")
        page.fill("#filter", "onerror")
        assert names(page) == ["sub-0000"]
        page.fill("#filter", "")
        page.select_option("#show", "flagged")
        assert names(page) == ["sub-0007", "sub-0008"]
        for split, legend in (("group", ["a (4)", "b (4)"]), ("age", ["> 23.5 (4)", "≤ 23.5 (4)"])):
            page.select_option("#split", split)
            assert page.locator("#legend span").all_inner_texts() == legend
        page.select_option("#split", "note")
        assert page.locator("#legend span").first.inner_text() == f"{HOSTILE} (1)"
        assert page.locator("#profiles figure").first.locator("polyline").count() == 2
        page.locator("circle.flagged").click()
        page.wait_for_url("**/sub-0007.html#sub-0007")


@pytest.mark.browser
def test_ratings_by_keyboard_survive_a_reload_and_come_back_through_the_file(group, out):
    assert group() == 0
    comment = '=2+2 "blurred", à revoir'
    with page_at(out / "group_dwi.html") as page:
        page.keyboard.type(f"ajrkc{comment}\n")
        page.reload()
        assert page.locator("#scans tbody td:nth-last-child(2)").all_inner_texts()[:4] == ["accept", "", "reject", ""]
        with page.expect_download() as download:
            page.click("#export")
        download.value.save_as(out / download.value.suggested_filename)
    assert "\t\"'=2+2" in (out / "group_ratings.tsv").read_text()
    assert group() == 0
    assert list(table(out).rating[:3]) == ["accept", "n/a", "reject"]
    with page_at(out / "group_dwi.html") as another_browser:
        assert another_browser.get_by_label("Comment on sub-0002").input_value() == comment


@pytest.mark.browser
def test_one_subject_alone_makes_a_page(demo, out):
    shutil.copytree(demo[0] / "derivatives", out)
    assert app.main([str(demo[0] / "bids"), str(out), "group"]) == 0
    with page_at(out / "group_dwi.html") as page:
        assert names(page) == ["sub-demo"]
        page.locator("#metrics circle").first.wait_for()
