"""A study's long table of profiles or regions, of this program, pyAFQ or AFQ-Browser, however it was saved."""

import io
import itertools
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from dtidl_bids.base.errors import BadFileError, OutOfMemoryError
from dtidl_bids.base.types import Array
from dtidl_bids.inputs import cells
from dtidl_bids.inputs.people import SESSION_KEYS, SUBJECT_KEYS, Visit
from dtidl_bids.inputs.spreadsheets import MISSING, column_named, find_header, is_summary, plain_heading
from dtidl_bids.inputs.text import text_blocks
from dtidl_bids.stats.profiles import Places

IDS = {
    **dict.fromkeys(SUBJECT_KEYS, "subjectID"),
    **dict.fromkeys(SESSION_KEYS, "sessionID"),
    **dict.fromkeys(("tractid", "tract_id", "region"), "tractID"),
    **dict.fromkeys(("nodeid", "node_id"), "nodeID"),
    "atlas": "atlas",
}
# What pandas and R call the row numbers that they save.
ROW_NUMBERS = re.compile(r"|unnamed: \d+(\.\d+)?|x|index|\.\.\.1", re.I)
# Columns that tell how a node was placed, and are no measure unless they are named.
PLACEMENT = ("tracked",)
NO_VALUE = [*MISSING, "nan", "NAN", "None", "null", "#N/A", "#NUM!", "#DIV/0!", "inf", "-inf", "Inf", "-Inf"]
HEADER_WITHIN_LINES = 50


@dataclass(frozen=True, eq=False)
class Measurements:
    """Each measure is (scans, places)."""

    scans: list[Visit]
    places: Places
    measures: dict[str, Array]


@dataclass
class _Gathered:
    """A table so far. The lists have an array for each block of rows."""

    scans: dict[tuple[str, ...], int] = field(default_factory=dict)
    # By atlas, tract and node.
    places: dict[tuple[str, ...], int] = field(default_factory=dict)
    scan_of_row: list[Array] = field(default_factory=list)
    place_of_row: list[Array] = field(default_factory=list)
    numbers: dict[str, list[Array]] = field(default_factory=dict)
    # By column, its first cell that is no number.
    words: dict[str, str] = field(default_factory=dict)


def read_measurements(path: Path, wanted: list[str]) -> Measurements:
    """The text is never held whole: that of 2,000 scans is larger than their numbers."""
    try:
        gathered = _Gathered()
        for table in _tables(path, wanted):
            _gather(path, table, gathered)
        return _arrange(path, gathered, bool(wanted))
    except MemoryError as error:
        raise OutOfMemoryError(
            f"{path}: there is not enough memory to read it; allow more, or name fewer --measures"
        ) from error


def _tables(path: Path, wanted: list[str]) -> Iterator[pd.DataFrame]:
    """Block by block, the IDs and the columns that may be measures. The index counts rows from 1."""
    blocks = text_blocks(path)
    lines = next(blocks, "").split("\n", HEADER_WITHIN_LINES)
    number, delimiter, header = find_header(path, lines[:HEADER_WITHIN_LINES], SUBJECT_KEYS)
    names = [IDS.get(plain_heading(cell), cell) for cell in header]
    names = [f"Unnamed: {n}" if ROW_NUMBERS.fullmatch(name) else name for n, name in enumerate(names)]
    if len(set(names)) < len(names):
        raise BadFileError(path, "two of its columns have the same name")
    if "tractID" not in names:
        raise BadFileError(path, "it has no tractID column")
    ids = [name for name in names if name in IDS.values()]
    others = [name for name in names if name not in ids and not ROW_NUMBERS.fullmatch(name)]
    measures = [column_named(path, name, others) for name in dict.fromkeys(wanted)]
    measures = measures or [name for name in others if name not in PLACEMENT]

    rows = 0
    for text in itertools.chain(["\n".join(lines[number + 1 :])], blocks):
        table = _parse(path, text, delimiter, names)[[*ids, *measures]]
        table.index += rows + 1
        rows += len(table)
        yield table


def _parse(path: Path, text: str, delimiter: str, names: list[str]) -> pd.DataFrame:
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            return pd.read_csv(
                io.BytesIO(text.encode()),
                sep=delimiter,
                names=names,
                index_col=False,
                low_memory=False,
                skipinitialspace=True,
                dtype=dict.fromkeys(IDS.values(), object),
                keep_default_na=False,
                na_values={name: [] if name in IDS.values() else NO_VALUE for name in names},
            )
    except (ValueError, pd.errors.ParserWarning) as error:
        if "out of memory" in str(error).lower():
            raise MemoryError from error
        raise BadFileError(path, f"it is not a readable table ({str(error).strip()})") from error


def _gather(path: Path, table: pd.DataFrame, gathered: _Gathered) -> None:
    scans, scan = _distinct(path, table, ["subjectID", "sessionID"])
    places, place = _distinct(path, table, ["atlas", "tractID", "nodeID"])
    values = table.drop(columns=list(IDS.values()), errors="ignore")
    no_subject = np.array([not subject for subject, _ in scans], dtype=bool)[scan]
    no_tract = np.array([not tract for _, tract, _ in places], dtype=bool)[place]
    totals = np.array([is_summary(subject) for subject, _ in scans], dtype=bool)[scan] & no_tract
    empty = no_subject & no_tract & values.isna().all(axis=1).to_numpy()
    kept = ~totals & ~empty
    if (lacking := kept & (no_subject | no_tract)).any():
        raise BadFileError(path, f"row {table.index[lacking][0]} lacks its subjectID or tractID")

    places = [(atlas, tract, node if "nodeID" in table else "0") for atlas, tract, node in places]
    gathered.scan_of_row.append(_numbered(scans, scan[kept], gathered.scans))
    gathered.place_of_row.append(_numbered(places, place[kept], gathered.places))
    for name in values:
        numbers, word = _numbers(values[name][kept])
        gathered.numbers.setdefault(name, []).append(numbers)
        if word:
            gathered.words.setdefault(name, word)


def _distinct(path: Path, table: pd.DataFrame, names: list[str]) -> tuple[list[tuple[str, ...]], Array]:
    """The combinations of these IDs in the order in which they come, and the number of each row's."""
    keys = np.zeros(len(table), np.int64)
    for name in (name for name in names if name in table):
        codes, values = pd.factorize(table[name], use_na_sentinel=False)
        keys = keys * len(values) + codes
    of_row = pd.factorize(keys)[0]
    first = table.iloc[np.unique(of_row, return_index=True)[1]]
    columns = [first[name].fillna("").tolist() if name in first else [""] * len(first) for name in names]
    if broken := next((cell for column in columns for cell in column if "\n" in cell), None):
        raise BadFileError(
            path, f'the row with {broken.splitlines()[0][:40]!r} opens a quote (") that it does not close'
        )
    return [tuple(map(cells.plain_text, ids)) for ids in zip(*columns, strict=True)], of_row


def _numbered(distinct: list[tuple[str, ...]], of_row: Array, known: dict[tuple[str, ...], int]) -> Array:
    """From a block's own numbers to those of the whole table."""
    numbers = np.zeros(len(distinct), np.int32)
    for own in np.unique(of_row):
        numbers[own] = known.setdefault(distinct[own], len(known))
    return numbers[of_row]


def _numbers(column: pd.Series) -> tuple[Array, str]:
    """And the first cell that is neither a number nor missing, if any is."""
    word = ""
    if column.dtype.kind not in "iuf":
        text = column.dropna().astype(str).str.strip()
        column = pd.to_numeric(text.str.replace(",", ".").str.replace("\u2212", "-"), errors="coerce").reindex(
            column.index
        )
        unread = text[column[text.index].isna()].unique()
        word = next((cell for cell in unread if cell not in NO_VALUE and not cells.NO_VALUE.fullmatch(cell)), "")
    numbers = column.to_numpy(float)
    return np.where(np.isfinite(numbers), numbers, np.nan), word


def _arrange(path: Path, gathered: _Gathered, named: bool) -> Measurements:
    if not gathered.scans:
        raise BadFileError(path, "it has no rows")
    scans = [(subject, session) for subject, session in gathered.scans]
    places, order = _places(path, list(gathered.places))
    shape = len(scans), len(places.tracts)
    cell = np.ravel_multi_index(
        (np.concatenate(gathered.scan_of_row), order[np.concatenate(gathered.place_of_row)]), shape
    )
    if (counts := np.bincount(cell)).max() > 1:
        scan, place = divmod(int(counts.argmax()), shape[1])
        raise BadFileError(
            path, f"{scans[scan][0]} has {places.tracts[place]} twice; a person's scans each need their own sessionID"
        )

    measures = {}
    for name in list(gathered.numbers):
        numbers = np.concatenate(gathered.numbers.pop(name))
        # A column of text is no measure, but one of numbers with a word among them is a mistake.
        if not named and np.isnan(numbers).all():
            continue
        if name in gathered.words:
            raise BadFileError(path, f"its column {name} holds {gathered.words[name][:30]!r}, which is no number")
        measures[name] = np.full(shape, np.nan)
        measures[name].ravel()[cell] = numbers
    if not measures:
        raise BadFileError(path, "it has no column of numbers to compare")
    return Measurements(scans, places, measures)


def _places(path: Path, listed: list[tuple[str, ...]]) -> tuple[Places, Array]:
    """Tracts as they come, each with its nodes in order; and where each of `listed` stands among them."""
    table = pd.DataFrame(listed, columns=["atlas", "tract", "node"])
    if table.groupby("tract")["atlas"].nunique().max() > 1:
        table["tract"] = table["atlas"] + ": " + table["tract"]
    nodes, _ = _numbers(table["node"])
    if (broken := nodes % 1 != 0).any():
        raise BadFileError(path, f"the nodeID {table['node'][broken].iloc[0]!r} is not a whole number")
    tract, tracts = table["tract"].factorize()
    distinct, order = np.unique(np.column_stack([tract, nodes.astype(int)]), axis=0, return_inverse=True)
    return Places(np.array(tracts, dtype=str)[distinct[:, 0]], distinct[:, 1]), order.ravel()
