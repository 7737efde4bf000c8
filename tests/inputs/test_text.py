import pytest

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.derivatives.ratings import read_ratings
from dtidl_bids.inputs.spreadsheets import read_participants
from dtidl_bids.inputs.text import read_json, read_text


def test_a_legacy_code_page_is_read_with_a_warning_and_spoils_no_utf8_beside_it(tmp_path, caplog):
    (tmp_path / "x.json").write_bytes("Köln ".encode() + "Hôpital".encode("cp1252"))
    assert read_text(tmp_path / "x.json") == "Köln Hôpital"
    assert "x.json is not UTF-8" in caplog.text


def test_nan_in_a_sidecar_is_a_missing_value(tmp_path):
    (tmp_path / "x.json").write_text('{"SAR": NaN}')
    assert read_json(tmp_path / "x.json") == {"SAR": None}


def test_ratings_survive_a_spreadsheet(tmp_path):
    (tmp_path / "x.tsv").write_text("Our ratings\nScan;Rating;Rated at;Format version\nsub-01;Accept;2026;1.0\n;;;\n")
    assert read_ratings(tmp_path / "x.tsv") == {"sub-01": {"rating": "accept", "comment": "", "rated_at": "2026"}}


@pytest.mark.parametrize(
    ("rows", "complaint"), [("sub-01\nsub-01", "line 3.*repeated"), ("sub-01\nsub-0 2", "not a participant_id")]
)
def test_a_row_that_is_no_subject_is_refused(tmp_path, rows, complaint):
    (tmp_path / "participants.tsv").write_text(f"participant_id\n{rows}")
    with pytest.raises(BadFileError, match=rf"participants\.tsv.*{complaint}"):
        read_participants(tmp_path)


@pytest.mark.parametrize("prefix", ["sub-", ""])
def test_a_total_is_no_subject_and_decimal_commas_are_numbers(tmp_path, caplog, prefix):
    rows = f"participant_id;age;site;icv\n{prefix}01;31,5;a,b;1,450.5\n{prefix}02;40;1,2;980\nTotal;71,5;;"
    (tmp_path / "participants.tsv").write_text(rows)
    assert read_participants(tmp_path) == {
        "01": {"age": "31.5", "site": "a,b", "icv": "1450.5"},
        "02": {"age": "40", "site": "1,2", "icv": "980"},
    }
    assert "'Total' is no participant" in caplog.text
