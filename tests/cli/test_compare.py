import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dtidl_bids.cli import app, tools
from tests.support import cohorts, real
from tests.support.browser import page_at

PEOPLE = [f"{number:02d}" for number in range(1, 25)]


@pytest.fixture
def tables():
    """FA is low in the patients at nodes 4 and 5 of tract B."""
    rng = np.random.default_rng(0)
    nodes = pd.MultiIndex.from_product([PEOPLE, ["A", "B"], range(10)], names=["subjectID", "tractID", "nodeID"])
    fa = rng.normal(0.5, 0.02, (24, 2, 10))
    fa[:12, 1, 4:6] -= 0.06
    fa[3, 0] = np.nan
    people = {"subjectID": PEOPLE, "group": ["patient"] * 12 + ["control"] * 12, "site": [1, 2, 3] * 8}
    return pd.DataFrame({"dti_fa": fa.ravel()}, nodes).reset_index(), pd.DataFrame(
        people | {"age": rng.normal(50, 9, 24)}
    )


@pytest.fixture
def compare(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(nodes, subjects, options="--test group", **saved):
        nodes.to_csv("nodes.csv", **{"index": False} | saved)
        subjects.to_csv("subjects.csv", **{"index": False} | saved)
        code = tools.main(["compare", "nodes.csv", "subjects.csv", "out", *options.split()])
        return code, " ".join("".join(capsys.readouterr()).split())

    return run


def results(name="tests"):
    return pd.read_csv(f"out/{name}.tsv", sep="\t", dtype={"subjectID": str})


def test_what_a_spreadsheet_or_pyafq_saved_gives_the_same_tests(tables, compare):
    options = "--test group --covariates age site"
    assert "FA is lower in patient than in control in B at nodes 4 to 5" in compare(*tables, options)[1]
    assert "site (3 categories)" in Path("out/compare.html").read_text()
    expected = Path("out/tests.tsv").read_text()
    assert expected.startswith(
        "measure\ttractID\tnodeID\tn\teffect\tci_low\tci_high\tt\tp\tp_fwe\tcontrast\tF\tp_fwe_all\n"
    )
    assert expected.splitlines()[1].startswith("dti_fa\tA\t0\t23\t")
    nodes, subjects = tables
    others = nodes.assign(subjectID=nodes.subjectID.astype(int), sessionID="unknown").iloc[:, ::-1]
    bids = subjects.assign(subjectID="sub-" + subjects.subjectID).rename(columns={"subjectID": "participant_id"})
    for saved in (
        {"sep": ";", "decimal": ",", "lineterminator": "\r\n"},
        {"sep": "\t", "encoding": "utf-16", "index": True},
    ):
        assert compare(others, bids, options, na_rep="NA", **saved)[0] == 0
        assert Path("out/tests.tsv").read_text() == expected


def test_a_no_break_space_makes_no_other_tract_or_group(tables, compare):
    nodes, subjects = (table.replace({"B": "B 1", "patient": "with ALS"}) for table in tables)
    nodes.loc[14, "tractID"], subjects.loc[0, "group"] = "B\xa01", "with\xa0ALS"
    assert "FA is lower in with ALS than in control in B 1 at nodes 4 to 5" in compare(nodes, subjects)[1]
    assert len(pd.read_csv("out/tests.tsv", sep="\t")) == 20


def test_how_a_node_was_placed_is_no_measure_unless_named(tables, compare):
    nodes = tables[0].assign(tracked=tables[0].dti_fa)
    for options, measures in (("", {"dti_fa"}), ("--measures tracked", {"tracked"})):
        assert compare(nodes, tables[1], f"--test group {options}")[0] == 0
        assert set(pd.read_csv("out/tests.tsv", sep="\t").measure) == measures


def test_the_manual_lists_every_option():
    manual = (Path(__file__).parents[2] / "docs/studies.md").read_text()
    parser = tools.build_parser()._subparsers._group_actions[0].choices["compare"]
    options = {action.option_strings[0] for action in parser._actions if action.option_strings} - {"-h"}
    assert options == set(re.findall(r"`(--[\w-]+)", "\n".join(re.findall(r"^\| (`--.*?) \|", manual, re.M))))


def test_a_number_is_tested_and_regions_serve_as_nodes(tables, compare):
    nodes, subjects = tables
    regions = nodes[nodes.nodeID == 4].drop(columns="nodeID").rename(columns={"tractID": "region"}).assign(atlas="x")
    _, printed = compare(regions, subjects.assign(score=np.arange(24)), "--test score")
    assert "FA is higher where score is higher in B (+" in printed
    slope = np.polyfit(np.arange(24), regions.dti_fa[regions.region == "B"], 1)[0]
    assert pd.read_csv("out/tests.tsv", sep="\t").effect[1] == pytest.approx(slope, rel=1e-4)


def test_a_patient_departs_from_the_reference(tables, compare):
    nodes, subjects = tables
    nodes.loc[(nodes.subjectID == "02") & (nodes.tractID == "A") & (nodes.nodeID == 7), "dti_fa"] = 0.05
    assert (
        "02: FA is lower than in the reference in A at node 7"
        in compare(nodes, subjects, "--reference group=control")[1]
    )
    found = pd.read_csv("out/deviations.tsv", sep="\t", dtype={"subjectID": str})
    assert list(found) == ["subjectID", "measure", "tractID", "nodeID", "z", "p_fwe"]
    assert list(found.loc[found.z.idxmin()][:4]) == ["02", "dti_fa", "A", 7]
    assert found.z.isna().sum() == 10
    assert "04 could be compared nowhere" in compare(nodes, subjects, "--reference group=control --tracts A")[1]


def test_rejected_scans_are_left_out_and_what_could_pass_for_an_effect_is_told(tables, compare):
    nodes, subjects = tables
    nodes = pd.concat([nodes.assign(sessionID="a"), nodes[nodes.subjectID == "05"].assign(sessionID="b")])
    assert "In the test: 25 of 25 scans, of 24 people" in compare(nodes, subjects)[1]
    facts = {"mean_fd_restricted": np.linspace(1, 0.2, 24), "raw_snr": [20, 21] * 12, "scan_release": "1"}
    facts |= {"scan": [f"sub-{name}_ses-a" for name in PEOPLE], "scan_estimator": ["wlls"] * 11 + ["dodti"] * 13}
    pd.DataFrame(facts).to_csv("group_dwi.tsv", sep="\t", index=False)
    Path("group_ratings.tsv").write_text("scan\trating\nsub-05_ses-b\treject\nsub-20_ses-a\treject\n")
    code, printed = compare(nodes, subjects)
    assert (code, re.findall(r"differ in (\w+)", printed)) == (0, ["motion", "estimator"])
    assert 'Left out: 2 scans rated "reject"' in printed
    assert pd.read_csv("out/tests.tsv", sep="\t").n.max() == 23


def test_three_groups_at_two_sites_over_two_visits(tables, compare):
    """The severe lose FA in all of tract A between the visits."""
    nodes, subjects = tables
    subjects = subjects.assign(group=["control", "mild", "severe"] * 8, hospital=[1] * 12 + [2] * 12, site=None)
    falls = nodes.subjectID.isin(PEOPLE[2::3]) & (nodes.tractID == "A")
    later = nodes.assign(dti_fa=nodes.dti_fa - 0.04 * falls + np.random.default_rng(1).normal(0, 0.01, len(nodes)))
    nodes = pd.concat([nodes.assign(sessionID="1"), later[later.subjectID != "01"].assign(sessionID="2")])
    visits = pd.concat([subjects.assign(sessionID=f"ses-0{n + 1}", years=2 * n) for n in range(2)])
    code, printed = compare(nodes, visits, "--test group:years --covariates hospital --correction fdr")
    assert code == 0
    assert "FA has a lower slope over years in severe than in control in A at nodes 0 to 9" in printed
    assert "Left out: 1 scan not in nodes.csv (01 ses-02)" in printed
    tracts = results("tract_tests").query("p_fdr < 0.05")
    assert list(tracts.contrast) == ["omnibus", "severe - control : years", "severe - mild : years"]
    assert list(tracts.effect[1:]) == pytest.approx([-0.02, -0.02], abs=0.003)
    assert compare(nodes, visits, "--test sessionID --where group=severe --tracts a --correction tfce")[0] == 0
    assert (list(results().n), results().p_fwe.max() < 0.05) == ([16] * 10, True)


def test_a_repeating_person_column_is_asked_about(tables, compare):
    subjects = tables[1].assign(person=np.arange(24) // 2)
    code, printed = compare(tables[0], subjects)
    assert (code, "01 and 02, and others like them, share their person" in printed) == (65, True)
    for person, count in (("person", 12), ("subjectID", 24)):
        assert f"24 scans, of {count} people" in compare(tables[0], subjects, f"--test group --person {person}")[1]


@pytest.mark.browser
def test_everyone_is_counted_from_the_tables_to_the_test(tables, compare):
    nodes, subjects = tables
    nodes.loc[nodes.subjectID.isin(PEOPLE[5:12]) & (nodes.tractID == "A"), "dti_fa"] = 0
    subjects = subjects.assign(Rating=["Rejected", "", "accept"] + [""] * 21, centre_no=[1] * 11 + [2] * 13)
    subjects.loc[20, "age"] = 999
    facts = {"scan": [f"sub-{n:02d}" for n in range(1, 26)], "status": ["fail"] * 3 + ["pass"] * 21 + ["error"]}
    facts |= {"scan_weights": ["a", "b"] * 12 + [""], "scan_steps": ["x on; y on"] * 23 + ["x on; y off", ""]}
    pd.DataFrame(facts).to_csv("group_dwi.tsv", sep="\t", index=False)
    _, printed = compare(nodes, subjects[:23], "--test group --covariates age")
    for words in (
        "Zeros or the like stand for what was not measured",
        "Who lacks A goes with group (0 of 10 control, 8 of 10 patient",
        "not in the model: centre_no",
        "The scans differ in weights (a, b)",
    ):
        assert words in printed
    assert list(results("left_out").subjectID) == ["01", "02", "21", "24", "25", "04", *PEOPLE[5:12]]
    with page_at(Path("out/compare.html").resolve()) as page:
        assert [row.split("\t")[:4] for row in page.locator("#attrition tbody tr").all_inner_texts()] == [
            ["In any of the tables", "25", "11", "12"],
            ['Left out: rated "reject"', "1", "0", "1"],
            ['Left out: with the verdict "fail"', "1", "0", "1"],
            ["Left out: with no age", "1", "1", "0"],
            ["Left out: not listed in subjects.csv", "1", "0", "0"],
            ["Left out: whose processing failed", "1", "0", "0"],
            ["In the test", "20", "10", "10"],
        ]
        assert "2 categories: control (10), patient (10)" in page.locator("#columns").inner_text()
    _, printed = compare(nodes, subjects, "--test group --keep-failed")
    assert ("In the test: 23 of 25" in printed, "The scans differ in steps (y off, y on)" in printed) == (True, True)


def test_a_numbered_site_is_no_slope_under_any_heading(tables, compare):
    nodes, subjects = tables
    place = np.array([1] * 9 + [2] * 3 + [2] * 9 + [3] * 2 + [1])
    nodes = nodes.assign(dti_fa=nodes.dti_fa + np.repeat(0.2 * (place == 2), 20))
    _, printed = compare(nodes, subjects.assign(ward=place), "--test group --covariates ward --tracts A")
    assert "ward is read as 3 categories" in printed
    assert results().p_fwe.min() > 0.05
    _, printed = compare(nodes, subjects.assign(ward=place), "--test group --covariates ward --numeric ward")
    assert "A line does not fit ward" in printed


def test_a_table_reads_the_same_in_blocks(tables, compare, monkeypatch):
    compare(*tables)
    whole = results()
    monkeypatch.setattr("dtidl_bids.inputs.text.BLOCK_CHARACTERS", 2000)
    assert compare(tables[0].sort_values("nodeID", ascending=False, kind="stable"), tables[1])[0] == 0
    pd.testing.assert_frame_equal(results(), whole)


def test_the_files_of_two_comparisons_never_stand_side_by_side(tables, compare, monkeypatch):
    def contents():
        return {path.name: path.read_bytes() for path in Path("out").iterdir()}

    def full_disk(path, parts):
        raise OSError(28, "No space left on device")

    compare(*tables)
    before = contents()
    with monkeypatch.context() as patch:
        patch.setattr("dtidl_bids.study.tables.write_parts", full_disk)
        assert compare(*tables, "--test age")[0] == 73
    assert contents() == before
    assert "removed, as of an earlier comparison: tests.tsv" in compare(*tables, "--reference group=control")[1]
    assert set(contents()) == {"compare.html", "deviations.tsv", "left_out.tsv"}


@pytest.mark.parametrize(
    "error", [MemoryError(), pd.errors.ParserError("Error tokenizing data. C error: out of memory")]
)
def test_too_little_memory_is_not_blamed_on_the_table(tables, compare, monkeypatch, error):
    def failing(*_, **__):
        raise error

    monkeypatch.setattr(pd, "read_csv", failing)
    code, printed = compare(*tables)
    assert (code, "nodes.csv: there is not enough memory" in printed) == (75, True)


def test_a_diffusivity_in_two_units_is_refused(tables, compare):
    nodes = tables[0].assign(dti_md=tables[0].dti_fa * np.where(tables[0].subjectID < "09", 1, 1e-3))
    assert "give all scans the same unit" in compare(nodes, tables[1])[1]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("--test gruop", "subjects.csv: it has no column gruop.*Is it group"),
        ("--test group --measures dti_af", "nodes.csv: it has no column dti_af.*Is it dti_fa"),
        ("--test group --covariates age scanner", "scanner above all.*confounded"),
        ("--reference group=control --covariates scanner", "none of the reference has the scanner"),
        ("--test coded", r"one group of coded has only 1 \(coded 9: 24\)"),
        ("--test group:scanner", "group:scanner cannot be tested"),
        ("--test group --where site=4", "none have site = 4; it holds 1, 2, 3"),
        ("--test group --tracts C", "nodes.csv: it has no tract C"),
        ("--test group --covariates weight", "weight holds numbers, and also '70kg'"),
        ("--reference group=healthy", "none have group = healthy; it holds control, patient"),
        ("--reference site=1", "only 8 have site = 1"),
    ],
)
def test_a_question_that_cannot_be_answered_is_refused(tables, compare, options, complaint):
    subjects = tables[1].assign(
        scanner=[1] * 12 + [2] * 12, weight=[*range(60, 83), "70kg"], coded=[1, 2] * 11 + [1, 9]
    )
    code, printed = compare(tables[0], subjects, options)
    assert code == 65
    assert re.search(complaint, printed)
    assert not Path("out").exists()


@pytest.mark.real
@pytest.mark.browser
def test_it_finds_the_lower_fa_of_als_and_the_page_marks_it(tmp_path):
    nodes, subjects = (str(real.DATA / "als_profiles" / name) for name in ("nodes.csv.gz", "subjects.csv"))
    assert tools.main(["compare", nodes, subjects, str(tmp_path), "--test", "class", "--measures", "dti_fa"]) == 0
    found = pd.read_csv(tmp_path / "tests.tsv", sep="\t").query("p_fwe < 0.05").sort_values("t")
    assert set(found.tractID) == {"Right Corticospinal"}
    assert (found.nodeID.iloc[0], found.t.iloc[0]) == pytest.approx((35, -5.4), abs=0.05)
    with page_at(tmp_path / "compare.html") as page:
        assert page.locator("#findings li").inner_text().startswith("FA is lower in ALS than in CTRL in Right Cortico")
        assert page.locator("figure").count() == 20
        assert page.locator("figure:has(.mark) figcaption").inner_text() == "Right Corticospinal"
        assert page.locator(".band").first.bounding_box()["width"] > 150
        assert "Winkler" in page.locator("#methods").inner_text()


@pytest.mark.real
def test_real_visits_show_the_callosum_of_ms_and_are_not_taken_for_people(compare):
    nodes, subjects = (pd.read_csv(real.DATA / "ms_profiles" / name) for name in ("nodes.csv.gz", "subjects.csv"))
    assert "382 of 382 scans, of 142 people" in compare(nodes, subjects)[1]
    tracts = results("tract_tests")
    assert list(tracts.tractID[tracts.p_fwe < 0.05]) == ["Callosum"]

    nodes, subjects = (
        table.assign(subjectID=table.subjectID.str[1:] + table.sessionID.str[1:]).drop(columns="sessionID")
        for table in (nodes, subjects.assign(chart=subjects.subjectID))
    )
    code, printed = compare(nodes, subjects)
    assert (code, "give --person chart" in printed) == (65, True)
    assert compare(nodes, subjects, "--test group --person chart")[0] == 0
    pd.testing.assert_frame_equal(results("tract_tests"), tracts)


@pytest.mark.real
@pytest.mark.parametrize(
    ("cohort", "options", "least"),
    [
        ("als", "--reference class=CTRL --tracts Corticospinal", 8),
        ("ms", "--reference group=control --tracts Callosum --where sessionID=v1", 35),
    ],
)
def test_real_patients_depart_in_the_tract_that_was_named(tmp_path, cohort, options, least):
    tables = [str(real.DATA / f"{cohort}_profiles" / name) for name in ("nodes.csv.gz", "subjects.csv")]
    assert tools.main(["compare", *tables, str(tmp_path), *options.split()]) == 0
    assert pd.read_csv(tmp_path / "deviations.tsv", sep="\t").query("p_fwe < 0.05").subjectID.nunique() >= least
    assert "this reference finds these 80% of the time" in (tmp_path / "compare.html").read_text()


def test_the_tutorials_commands_lead_from_a_bids_folder_to_its_finding(demo, linear, tmp_path, monkeypatch, capsys):
    """One subject is processed, from the demo's finished steps; the cohort is copies of it, with noise and a fall."""
    text = (Path(__file__).parents[2] / "docs/tutorial.md").read_text()
    commands = [shlex.split(line) for line in re.findall(r"^    (dtidl.*)", text, re.M)]
    monkeypatch.chdir(tmp_path)
    Path("study").symlink_to(demo[0] / "bids")
    Path("work").symlink_to(demo[0] / "work")
    assert [app.main([*words[1:], *linear]) for words in commands[:2]] == [0, 0]

    Path("study").unlink()
    Path("study").mkdir()
    cohorts.multiply(Path("results").rename("one"), "demo", Path("results"), [{}] * 24)
    rng, rows = np.random.default_rng(0), ["participant_id\tgroup\tage"]
    for number, path in enumerate(sorted(Path("results").rglob("*profiles_tractography.csv"))):
        table, ill = pd.read_csv(path), number < 12
        fall = ill * 0.1 * (table.tractID == "Left Corticospinal") * table.nodeID.between(40, 59)
        table.assign(dti_fa=table.dti_fa - fall + rng.normal(0, 0.01, len(table))).to_csv(path, index=False)
        rows.append(f"sub-{number:04d}\t{'patient' if ill else 'control'}\t{rng.integers(40, 70)}")
    Path("study/participants.tsv").write_text("\n".join(rows))
    assert [app.main(commands[2][1:]), *(tools.main(words[1:]) for words in commands[3:])] == [0, 0, 0]
    assert " ".join(re.search(r'such as "(.*?)"', text, re.S)[1].split()) in Path("findings/compare.html").read_text()
    assert "12 of 12 depart" in capsys.readouterr().out
