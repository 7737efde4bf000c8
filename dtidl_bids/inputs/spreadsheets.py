"""Reading the tables that people edit, such as participants.tsv."""

import csv
import io
import logging
import re
from collections.abc import Iterator
from pathlib import Path

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.inputs.text import read_text

MISSING = ("", "n/a", "N/A", "NA", "NaN")


def read_rows(path: Path, *keys: str) -> dict[str, dict[str, str]]:
    """A table by its key column, as a spreadsheet may have saved it: any separator, empty rows, a title on top.

    That is the first of `keys` that it has.
    """
    lines = read_text(path).replace("\N{NO-BREAK SPACE}", " ").split("\n")
    number, delimiter, header = find_header(path, lines, keys)
    key = next(key for key in keys if key in map(plain_heading, header))
    rows = csv.reader(io.StringIO("\n".join(lines[number + 1 :])), delimiter=delimiter)
    return _keyed(path, key, [key if plain_heading(cell) == key else cell for cell in header], rows, number + 2)


def find_header(path: Path, lines: list[str], keys: tuple[str, ...]) -> tuple[int, str, list[str]]:
    """The number, separator and cells of the first line that has one of these headings."""
    for number, line in enumerate(lines):
        for delimiter in "\t,;":
            header = [cell.strip() for cell in next(csv.reader([line[:100000]], delimiter=delimiter), [])]
            if set(keys) & set(map(plain_heading, header)):
                return number, delimiter, header
    raise BadFileError(path, f"it has no {keys[0].replace('subjectid', 'subjectID')} column")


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
                raise BadFileError(
                    path, f"line {line}: its {key} is {f'repeated ({row[key]})' if row[key] else 'empty'}"
                )
            table[row.pop(key)] = {name: "" if cell in MISSING else cell for name, cell in row.items() if name != key}
    except csv.Error as error:
        raise BadFileError(path, f"it is not a readable table ({error})") from error
    return table


def with_decimal_points(cells: list[str]) -> list[str]:
    """A column's cells. If all are numbers, a comma in them is a decimal mark, unless it can only group thousands."""
    filled = [cell for cell in cells if cell]
    if not all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", cell) for cell in filled):
        grouped = all(re.fullmatch(r"[-+]?\d{1,3}(,\d{3})*(\.\d+)?", cell) for cell in filled)
        return [cell.replace(",", "") for cell in cells] if grouped else cells
    return [cell.replace(",", ".") for cell in cells]


def read_participants(root: Path) -> dict[str, dict[str, str]]:
    """Every subject of the dataset by label, with its columns of participants.tsv if there is one."""
    path, folders = root / "participants.tsv", {folder.name.removeprefix("sub-") for folder in root.glob("sub-*/")}
    rows = read_rows(path, "participant_id") if path.exists() else {}
    prefixed, listed = any(name.startswith("sub-") for name in rows), dict[str, dict[str, str]]()
    for name, row in rows.items():
        label = name.removeprefix("sub-")
        if label == name and label not in folders and (prefixed or is_summary(name)):
            logging.getLogger(__name__).warning(
                "warning: %s: the row %r is no participant, and is left out", path, name
            )
        elif not re.fullmatch(r"[A-Za-z0-9+]+", label):
            raise BadFileError(path, f"{label!r} is not a participant_id, such as sub-01")
        elif listed.setdefault(label, row) is not row:
            raise BadFileError(path, f"sub-{label} has two rows")
    blank = dict.fromkeys(next(iter(rows.values()), {}), "")
    for column in blank:
        for row, cell in zip(listed.values(), with_decimal_points([r[column] for r in listed.values()]), strict=True):
            row[column] = cell
    return {label: listed.get(label, blank) for label in sorted({*folders, *listed})}


def is_summary(name: str) -> bool:
    """Whether a row's name is that of a spreadsheet's last line."""
    return bool(
        re.fullmatch(r"(grand )?(totals?|sum|summe|gesamt|mean|average|median|sd|std|count|n)\W*", name.lower())
    )
