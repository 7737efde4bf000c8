"""Reading the tables that people edit, such as participants.tsv."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.inputs.text import read_text

MISSING = ("", "n/a", "N/A", "NA", "NaN")


def read_rows(path: Path, key: str) -> dict[str, dict[str, str]]:
    """A table by its column `key`, as a spreadsheet may have saved it: any separator, empty rows, a title on top."""
    lines = read_text(path).split("\n")
    for number, line in enumerate(lines):
        for delimiter in "\t,;":
            header = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter), [])]
            if key in map(plain_heading, header):
                header = [key if plain_heading(cell) == key else cell for cell in header]
                rows = csv.reader(io.StringIO("\n".join(lines[number + 1 :])), delimiter=delimiter)
                return _keyed(path, key, header, rows, number + 2)
    raise BadFileError(path, f"it has no {key} column")


def plain_heading(heading: str) -> str:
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
