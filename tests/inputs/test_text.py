import pytest

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.derivatives.ratings import read_ratings
from dtidl_bids.inputs.text import read_json, read_text, read_toml


def test_a_legacy_code_page_is_read_with_a_warning_and_spoils_no_utf8_beside_it(tmp_path, caplog):
    (tmp_path / "x.json").write_bytes("Köln ".encode() + "Hôpital".encode("cp1252"))
    assert read_text(tmp_path / "x.json") == "Köln Hôpital"
    assert "x.json is not UTF-8" in caplog.text


def test_nan_in_a_sidecar_is_a_missing_value(tmp_path):
    (tmp_path / "x.json").write_text('{"SAR": NaN, "TE": 1e999}')
    assert read_json(tmp_path / "x.json") == {"SAR": None, "TE": None}


def test_ratings_survive_a_spreadsheet(tmp_path):
    (tmp_path / "x.tsv").write_text("Our ratings\nScan;Rating;Rated at;Format version\nsub-01;Accepted;2026;1.0\n;;;\n")
    assert read_ratings(tmp_path / "x.tsv") == {"sub-01": {"rating": "accept", "comment": "", "rated_at": "2026"}}


@pytest.mark.parametrize(
    ("value", "complaint"),
    [
        ("[" * 2000 + "]" * 2000, "nested"),
        ("[" * 60 + "]" * 60, "nested"),
        ("9" * 5000, "digits"),
        ("9" * 400, "digits"),
    ],
    ids=["2000 deep", "60 deep", "5000 digits", "400 digits"],
)
def test_what_no_sidecar_or_config_holds_is_refused(tmp_path, value, complaint):
    for read, text in ((read_json, f'{{"a": {value}}}'), (read_toml, f"a = {value}")):
        (tmp_path / "x.txt").write_text(text)
        with pytest.raises(BadFileError, match=rf"x\.txt.*{complaint}"):
            read(tmp_path / "x.txt")
