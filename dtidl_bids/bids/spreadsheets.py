"""Reading the tables that people edit: participants.tsv and ratings."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

from dtidl_bids.bids.columns import from_text
from dtidl_bids.bids.text import read_text, to_number
from dtidl_bids.core.errors import BadFileError
from dtidl_bids.core.types import Json
from dtidl_bids.qc.group import RATINGS, RATINGS_VERSION

MISSING = ("", "n/a", "N/A", "NA", "NaN")


def read_rows(path: Path, key: str) -> dict[str, dict[str, str]]:
    """A table by its column `key`, as a spreadsheet may have saved it: any separator, empty rows, a title on top."""
    lines = read_text(path).split("\n")
    for number, line in enumerate(lines):
        for delimiter in "\t,;":
            header = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter), [])]
            if key in map(_plain, header):
                header = [key if _plain(cell) == key else cell for cell in header]
                rows = csv.reader(io.StringIO("\n".join(lines[number + 1 :])), delimiter=delimiter)
                return _keyed(path, key, header, rows, number + 2)
    raise BadFileError(path, f"it has no {key} column")


def _plain(heading: str) -> str:
    return "_".join(heading.lower().split())


def _keyed(
    path: Path, key: str, header: list[str], rows: Iterator[list[str]], first_line: int
) -> dict[str, dict[str, str]]:
    table: dict[str, dict[str, str]] = {}
    named = [name for name in header if name]
    if len(set(named)) < len(named):
        raise BadFileError(path, "two of its columns have the same name")
    try:
        for line, cells in enumerate(rows, start=first_line):
            if any(cell.strip() for cell in cells[len(header) :]):
                raise BadFileError(path, f"line {line} has more cells than the header")
            row = dict.fromkeys(named, "") | {
                name: cell.strip() for name, cell in zip(header, cells, strict=False) if name
            }
            if not any(row.values()):
                continue
            if not row[key] or row[key] in table:
                raise BadFileError(path, f"line {line}: its {key} is {'repeated' if row[key] else 'empty'}")
            table[row.pop(key)] = {name: "" if cell in MISSING else cell for name, cell in row.items() if name != key}
    except csv.Error as error:
        raise BadFileError(path, f"it is not a readable table ({error})") from error
    return table


def read_participants(root: Path) -> dict[str, dict[str, str]]:
    """Every subject of the dataset by label, with its columns of participants.tsv if there is one."""
    path, folders = root / "participants.tsv", [folder.name.removeprefix("sub-") for folder in root.glob("sub-*/")]
    listed = (
        {name.removeprefix("sub-"): row for name, row in read_rows(path, "participant_id").items()}
        if path.exists()
        else {}
    )
    if odd := [label for label in listed if not re.fullmatch(r"[A-Za-z0-9+]+", label)]:
        raise BadFileError(path, f"{odd[0]!r} is not a participant_id, such as sub-01")
    blank = dict.fromkeys(next(iter(listed.values()), {}), "")
    return {label: listed.get(label, blank) for label in sorted({*folders, *listed})}


def read_ratings(path: Path) -> dict[str, Json]:
    ratings = {}
    for scan, cells in read_rows(path, "scan").items():
        row = {_plain(name): cell for name, cell in cells.items()}
        if to_number(version := row.get("format_version") or RATINGS_VERSION) != to_number(RATINGS_VERSION):
            raise BadFileError(path, f"its format_version is {version}, and this release reads {RATINGS_VERSION}")
        if (rating := row.get("rating", "?").lower()) not in RATINGS:
            raise BadFileError(path, f"the rating of {scan} must be accept, reject or empty")
        ratings[scan] = {
            "rating": rating,
            "comment": from_text(row.get("comment", "")),
            "rated_at": row.get("rated_at", ""),
        }
    return ratings
