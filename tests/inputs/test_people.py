import numpy as np
import pytest

from dtidl_bids.base.errors import BadFileError, DataError
from dtidl_bids.inputs.cells import tidy
from dtidl_bids.inputs.participants import read_participants
from dtidl_bids.inputs.people import match_ids, read_people
from dtidl_bids.inputs.readings import read_column
from dtidl_bids.stats.visits import People

AGES = [str(age) for age in range(40, 64)]


def read(cells, **options):
    return read_column("x", tidy(cells)[0], People(np.arange(len(cells))), **options)


@pytest.mark.parametrize(
    ("cells", "delimiter", "expected", "guessed"),
    [
        ("NULL|.|a|#N/A|-|None", "\t", "||a|||None", ""),
        ("patient|Patient.|\uff50atient", "\t", "patient|patient|patient", ""),
        ("+|-", "\t", "+|-", ""),
        ("1|1.0|01|2", "\t", "1|1|1|2", ""),
        ("31,5|40|1,450", "\t", "31.5|40|1.450", ""),
        ("1,450|980", ";", "1450|980", "1,450 is read as 1450"),
        ("1,450|1,502", ",", "1450|1502", "1,450 is read as 1450"),
        ("1,450|1,502", ";", "1.450|1.502", "1,450 is read as 1.45"),
        ("1,450|2", ",", "1.450|2", "1,450 is read as 1.45"),
        ("1.450|980", ";", "1450|980", "1.450 is read as 1450"),
        ("1.450|1.502|2", ",", "1.450|1.502|2", ""),
        ("1.450,5|1 200", ";", "1450.5|1200", ""),
    ],
)
def test_each_value_gets_one_spelling_and_a_guess_is_told(cells, delimiter, expected, guessed):
    assert tidy(cells.split("|"), delimiter) == (expected.split("|"), guessed)


@pytest.mark.parametrize(
    ("cells", "options", "levels"),
    [
        (list("123") * 8, {}, 3),
        ([str(site) for site in range(1, 21)] * 5, {}, 20),
        ([str(site) for site in (11, 25, 38, 42, 57, 63, 80)] * 5, {}, 7),
        (list("12" * 12 + "9"), {"tested": True}, 3),
        (list("123") * 8, {"kind": "numeric"}, 0),
        (AGES, {}, 0),
        (AGES * 20, {}, 0),
        (AGES, {"kind": "categorical"}, 24),
    ],
)
def test_codes_are_told_from_numbers_by_their_values(cells, options, levels):
    assert len(read(cells, **options).column(np.arange(len(cells))).levels) == levels


def test_time_that_passes_within_people_is_a_number_where_it_is_tested():
    assert read_column("x", list("012") * 12, People(np.arange(36) // 3), tested=True).numbers is not None


@pytest.mark.parametrize(
    ("cells", "last", "said"),
    [
        ([*AGES, "999"], np.nan, "The x 999 is read as missing"),
        ([*AGES, "-1"], np.nan, "The x -1 is read as missing"),
        ([*AGES, "unknown"], np.nan, ""),
        ([*AGES, "540"], 540, "The x 540 lies far from the rest"),
        ([*map(str, range(50, 99, 2)), "99"], 99, ""),
        ([*map(str, range(9)), "-1"], -1, ""),
        ([f"0{age}Y" for age in AGES], 63, "years"),
        ([f"{age} kg" for age in AGES], 63, "kg"),
        (["2020-01-01", "2021-05-06T10:00:00", "2024-01-01"], 4, "years since 2020-01-01"),
        (["13/01/2020", "02/03/2021", "13.01.2024"], 4, "years since 2020-01-13"),
    ],
)
def test_numbers_are_read_through_units_dates_and_codes_for_missing(cells, last, said):
    reading = read(cells)
    np.testing.assert_allclose(reading.numbers[-1], last)
    told = "".join([reading.remark, *reading.warnings])
    assert told.startswith(said)
    assert bool(told) == bool(said)


@pytest.mark.parametrize(
    ("cells", "complaint"),
    [
        (["01/02/2020", "03/04/2021"], "day of 01/02/2020 could come first or second"),
        ([f"{age} and a bit" for age in AGES], "24 different values that are no numbers"),
        ([*AGES, ">89"], "holds numbers, and also '>89'"),
    ],
)
def test_what_is_neither_numbers_nor_categories_is_refused(cells, complaint):
    with pytest.raises(DataError, match=complaint):
        read(cells)


def test_categories_that_may_be_one_are_asked_about():
    assert read(["M", "F", "Male"] * 4).warnings == ["M and Male are read as two categories of x. Are they one?"]


@pytest.mark.parametrize("rows", ['01,"left,a\n02,,b\n03,,c', '01,"left,a\n02,5ft 10",b\n03,,c', '01,"left,a'])
def test_an_unclosed_quote_is_refused(tmp_path, rows):
    (tmp_path / "x.csv").write_text(f"subjectID,note,group\n{rows}")
    with pytest.raises(BadFileError, match=r"x\.csv: line 2 opens a quote"):
        read_people(tmp_path / "x.csv")


def test_a_closed_quote_may_hold_two_lines(tmp_path):
    (tmp_path / "x.csv").write_text('subjectID,note,group\n01,"left\nhanded",a\n02,,b')
    assert [row["note"] for row in read_people(tmp_path / "x.csv").rows.values()] == ["left handed", ""]


def test_ids_match_without_their_zeros_but_never_two_to_one(tmp_path):
    assert match_ids(tmp_path, ["007", "P1", "01", "1"], ["7.0", "sub-p1", "1"]) == {
        "007": "7.0",
        "P1": "sub-p1",
        "1": "1",
    }
    with pytest.raises(BadFileError, match="its 1 could be 01 or 001"):
        match_ids(tmp_path, ["01", "001"], ["1"])


@pytest.mark.parametrize(
    ("rows", "complaint"),
    [("sub-01\nsub-01", "line 3.*repeated"), ("sub-01\nsub-0 2", "not a participant_id")],
)
def test_a_row_that_is_no_subject_is_refused(tmp_path, rows, complaint):
    (tmp_path / "participants.tsv").write_text(f"participant_id\n{rows}")
    with pytest.raises(BadFileError, match=rf"participants\.tsv.*{complaint}"):
        read_participants(tmp_path)


@pytest.mark.parametrize("prefix", ["sub-", ""])
def test_a_total_is_no_subject_and_decimal_commas_are_numbers(tmp_path, caplog, prefix):
    rows = f"participant_id;age;site;icv\n{prefix}01;31,5;a,b;1,450.5\n{prefix}02;40;1,2;980\nTotal;71,5;;"
    (tmp_path / "participants.tsv").write_text(rows)
    assert read_participants(tmp_path).people == {
        "01": {"age": "31.5", "site": "a,b", "icv": "1450.5"},
        "02": {"age": "40", "site": "1,2", "icv": "980"},
    }
    assert "'Total' is no participant" in caplog.text


def test_a_visit_takes_its_persons_columns_its_own_and_the_years_since_the_first(tmp_path):
    files = {
        "participants.tsv": "participant_id\tgroup\tage\n1\tPatient\t50\n2\tpatient\t60",
        "sub-01/sub-01_sessions.tsv": "session_id\tacq_time\tage\na\t2022-07-02T15:00:00\t52\nses-b\t2020-01-01\tn/a",
        "sub-02/ses-a/sub-02_ses-a_scans.tsv": "filename\tacq_time\ndwi/x.nii\t2021-01-01T00:00:00",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    visits = (("01", "a"), ("01", "b"), ("02", "a"), ("02", "b"))
    found = read_participants(tmp_path, visits)
    assert list(found.people) == ["01", "02"]
    assert [[found.of(*visit)[name] for name in ("group", "age", "years")] for visit in visits] == [
        ["Patient", "52", "2.5014"],
        ["Patient", "50", "0.0000"],
        ["Patient", "60", "0.0000"],
        ["Patient", "60", ""],
    ]
