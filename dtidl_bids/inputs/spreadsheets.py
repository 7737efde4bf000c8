"""Reading the rows of tables that people edit, as a spreadsheet may have saved them."""

import csv
import io
import re
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.inputs.text import read_text

MISSING = ("", "n/a", "N/A", "NA", "NaN")
SPELT = {"subjectid": "subjectID or participant_id", "sessionid": "session_id"}

Row = dict[str, str]


@dataclass(frozen=True)
class Sheet:
    """`rows` are by the number of their line. The column that was asked for is named `key`."""

    key: str
    delimiter: str
    rows: dict[int, Row]


def read_sheet(path: Path, *keys: str) -> Sheet:
    """With any separator, empty rows or a title on top. Its key is the first of `keys` that it has."""
    lines = read_text(path).replace("\N{NO-BREAK SPACE}", " ").split("\n")
    number, delimiter, header = find_header(path, lines, keys)
    key = next(key for key in keys if key in map(plain_heading, header))
    header = [key if plain_heading(cell) == key else cell for cell in header]
    named = [name for name in header if name]
    if len(set(named)) < len(named):
        raise BadFileError(path, "two of its columns have the same name")

    # An empty row is added for an open quote in the last line to swallow, by which it shows.
    body = "\n".join([*lines[number + 1 :], delimiter * len(header)])
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True)
    rows = {}
    line = number + 2
    try:
        for cells in reader:
            if any("\n" in cell and cell.count(delimiter) >= len(header) - 1 for cell in cells):
                raise BadFileError(path, f'line {line} opens a quote (") that it does not close')
            if any(cell.strip() for cell in cells[len(header) :]):
                raise BadFileError(path, f"line {line} has more cells than the header")
            row = dict.fromkeys(named, "") | {
                name: cell.strip() for name, cell in zip(header, cells, strict=False) if name
            }
            if any(row.values()):
                rows[line] = row
            line = number + 2 + reader.line_num
    except csv.Error as error:
        raise BadFileError(path, f"line {line} is not readable ({error}); is a quote left open?") from error
    return Sheet(key, delimiter, rows)


def read_rows(path: Path, *keys: str) -> dict[str, Row]:
    """A table by its key column, which is the first of `keys` that it has."""
    sheet = read_sheet(path, *keys)
    table: dict[str, Row] = {}
    for line, row in sheet.rows.items():
        key = row.pop(sheet.key)
        if not key or key in table:
            raise BadFileError(path, f"line {line}: its {sheet.key} is {f'repeated ({key})' if key else 'empty'}")
        table[key] = {name: "" if cell in MISSING else cell for name, cell in row.items()}
    return table


def find_header(path: Path, lines: list[str], keys: tuple[str, ...]) -> tuple[int, str, list[str]]:
    """The number, separator and cells of the first line that has one of these headings."""
    for number, line in enumerate(lines):
        for delimiter in "\t,;":
            cells = next(csv.reader([line[:100000]], delimiter=delimiter, skipinitialspace=True), [])
            header = [cell.strip() for cell in cells]
            if set(keys) & set(map(plain_heading, header)):
                return number, delimiter, header
    raise BadFileError(path, f"it has no {SPELT.get(keys[0], keys[0])} column")


def plain_heading(heading: str) -> str:
    return "_".join(heading.lower().split())


def column_named(path: Path, name: str, columns: list[str]) -> str:
    if name in columns:
        return name
    raise BadFileError(
        path, f"it has no column {name}, but {', '.join(columns[:30]) or 'only its IDs'}.{guess(name, columns)}"
    )


def guess(name: str, names: list[str]) -> str:
    lowered = {known.lower(): known for known in names}
    return "".join(f" Is it {lowered[near]}?" for near in get_close_matches(name.lower(), lowered, 1))


def few(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def is_summary(name: str) -> bool:
    """Whether a row's name is that of a spreadsheet's last line."""
    return bool(
        re.fullmatch(r"(grand )?(totals?|sum|summe|gesamt|mean|average|median|sd|std|count|n)\W*", name.lower())
    )
