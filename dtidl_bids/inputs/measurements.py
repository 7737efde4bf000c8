"""A study's long table of profiles or regions, of this program, pyAFQ or AFQ-Browser, however it was saved."""

import io
import re
import warnings
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

import numpy as np
import pandas as pd

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.base.types import Array
from dtidl_bids.inputs.spreadsheets import MISSING, find_header, is_summary
from dtidl_bids.inputs.text import read_text

MAX_BYTES = 4 << 30
SUBJECT_KEYS = ("subjectid", "subject_id", "participant_id", "subject")
IDS = {
    **dict.fromkeys(SUBJECT_KEYS, "subjectID"),
    **dict.fromkeys(("sessionid", "session_id"), "sessionID"),
    **dict.fromkeys(("tractid", "tract_id", "region"), "tractID"),
    **dict.fromkeys(("nodeid", "node_id"), "nodeID"),
    "atlas": "atlas",
}
# What pandas and R call the row numbers that they save.
ROW_NUMBERS = re.compile(r"|unnamed: \d+(\.\d+)?|x|index|\.\.\.1", re.I)
# Columns that tell how a node was placed, and are no measure unless they are named.
PLACEMENT = ("tracked",)
NO_VALUE = [*MISSING, "nan", "NAN", "None", "null", "#N/A", "#NUM!", "#DIV/0!", "inf", "-inf", "Inf", "-Inf"]


@dataclass(frozen=True, eq=False)
class Measurements:
    """Each measure is (scans, places). A scan is a subject and a session, and a place a tract and a node."""

    scans: list[tuple[str, str]]
    tracts: Array
    nodes: Array
    measures: dict[str, Array]


def column_named(path: Path, name: str, columns: list[str]) -> str:
    if name in columns:
        return name
    lowered = {column.lower(): column for column in columns}
    guess = "".join(f" Is it {lowered[near]}?" for near in get_close_matches(name.lower(), lowered, 1))
    raise BadFileError(path, f"it has no column {name}, but {', '.join(columns[:30]) or 'only its IDs'}.{guess}")


def read_measurements(path: Path, wanted: list[str]) -> Measurements:
    table = _read_table(path)
    for name in {"subjectID", "tractID"} - set(table):
        raise BadFileError(path, f"it has no {name} column")
    ids = table.reindex(columns=[*dict.fromkeys(IDS.values())]).astype(object).fillna("").apply(_stripped)
    rows = ((ids["subjectID"] != "") & ~((ids["tractID"] == "") & ids["subjectID"].map(is_summary))).to_numpy()
    if (lacking := table.notna().any(axis=1) & ((ids["subjectID"] == "") | (rows & (ids["tractID"] == "")))).any():
        raise BadFileError(path, f"row {lacking.argmax() + 1} lacks its subjectID or tractID")
    if not rows.any():
        raise BadFileError(path, "it has no rows")
    table, ids = table[rows], ids[rows]
    if ids.groupby("tractID")["atlas"].nunique().max() > 1:
        ids["tractID"] = ids["atlas"] + ": " + ids["tractID"]
    nodes = _numbers(table["nodeID"]) if "nodeID" in table else pd.Series(0, table.index)
    if (nodes % 1 != 0).any():
        raise BadFileError(path, f"the nodeID {ids['nodeID'][nodes % 1 != 0].iloc[0]!r} is not a whole number")

    scan, scans = pd.MultiIndex.from_frame(ids[["subjectID", "sessionID"]]).factorize()
    tract, tracts = ids["tractID"].factorize()
    place, places = pd.MultiIndex.from_arrays([tract, nodes.astype(int)]).factorize(sort=True)
    if (twice := pd.Series(scan * len(places) + place).duplicated().to_numpy()).any():
        subject, name = ids[twice].iloc[0][["subjectID", "tractID"]]
        raise BadFileError(path, f"{subject} has {name} twice; repeated scans of one person are not independent")
    measures = {}
    for name, numbers in _measures(path, table.drop(columns=ids.columns, errors="ignore"), wanted).items():
        measures[name] = np.full((len(scans), len(places)), np.nan)
        measures[name][scan, place] = numbers
    names, numbers = np.array(tracts)[places.get_level_values(0)], places.get_level_values(1).to_numpy()
    return Measurements(list(scans), names, numbers, measures)


def _stripped(cells: pd.Series) -> pd.Series:
    return cells.map({cell: " ".join(cell.split()) for cell in cells.unique()})


def _read_table(path: Path) -> pd.DataFrame:
    text = read_text(path, MAX_BYTES)
    number, delimiter, header = find_header(path, text.split("\n", 50)[:50], SUBJECT_KEYS)
    names = [IDS.get("_".join(cell.lower().split()), cell) for cell in header]
    names = [f"Unnamed: {n}" if ROW_NUMBERS.fullmatch(name) else name for n, name in enumerate(names)]
    if len(set(names)) < len(names):
        raise BadFileError(path, "two of its columns have the same name")
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            table = pd.read_csv(
                io.BytesIO(text.encode()),
                sep=delimiter,
                names=names,
                skiprows=number + 1,
                index_col=False,
                low_memory=False,
                dtype=dict.fromkeys(IDS.values(), object),
                keep_default_na=False,
                na_values={name: [""] if name in IDS.values() else NO_VALUE for name in names},
            )
    except (ValueError, pd.errors.ParserWarning) as error:
        raise BadFileError(path, f"it is not a readable table ({str(error).strip()})") from error
    return table[[name for name in names if not ROW_NUMBERS.fullmatch(name)]]


def _numbers(cells: pd.Series) -> pd.Series:
    if cells.dtype.kind in "iuf":
        return cells
    return pd.to_numeric(
        cells.astype(str).str.replace(",", ".").str.replace("\u2212", "-").str.strip(), errors="coerce"
    )


def _measures(path: Path, table: pd.DataFrame, wanted: list[str]) -> dict[str, Array]:
    """A column of text is no measure, but one of numbers with a word among them is a mistake."""
    found = {}
    for name in [column_named(path, name, list(table)) for name in wanted] or table:
        numbers = _numbers(table[name])
        if not wanted and (name in PLACEMENT or not numbers.notna().any()):
            continue
        words = table[name][numbers.isna() & table[name].notna()].astype(str).str.strip()
        if len(words := words[~words.isin(NO_VALUE)]):
            raise BadFileError(path, f"its column {name} holds {words.iloc[0][:30]!r}, which is no number")
        found[name] = numbers.where(np.isfinite(numbers)).to_numpy(float)
    if not found:
        raise BadFileError(path, "it has no column of numbers to compare")
    return found
