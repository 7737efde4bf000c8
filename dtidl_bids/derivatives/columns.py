"""Writing tables that a spreadsheet can open safely."""

import csv
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from dtidl_bids.base.files import atomic
from dtidl_bids.base.types import Array, Json
from dtidl_bids.derivatives.sidecars import write_sidecar
from dtidl_bids.inputs.text import to_number

Columns = Mapping[str, Sequence[object] | Array]


def write_columns(folder: Path, name: str, columns: Columns, sidecar: Json | None, extension: str = ".tsv") -> None:
    with atomic(folder / f"{name}{extension}") as draft:
        write_parts(draft, [columns])
    if sidecar is not None:
        write_sidecar(folder, name, sidecar)


def write_parts(path: Path, parts: Iterable[Columns]) -> None:
    """A table that is made some rows at a time. All parts have the same columns."""
    # BIDS marks a missing value n/a; the readers of pyAFQ's CSV files expect an empty cell.
    delimiter, missing = {".tsv": ("\t", "n/a"), ".csv": (",", "")}[path.suffix]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        for number, columns in enumerate(parts):
            if number == 0:
                writer.writerow(map(as_text, columns))
            writer.writerows(zip(*(_cells(column, missing) for column in columns.values()), strict=True))


def _cells(column: Sequence[object] | Array, missing: str) -> list[str]:
    if not isinstance(column, np.ndarray) or column.dtype.kind not in "fiuU":
        return [_cell(value) or missing for value in column]
    # Long columns repeat their values.
    values, of_row = np.unique(column, return_inverse=True)
    return np.array([_cell(value) or missing for value in values.tolist()], dtype=object)[of_row].tolist()


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else f"{value + 0.0:.6g}"
    return as_text(str(value))


def as_text(cell: str) -> str:
    """On one line, and with an apostrophe before what a spreadsheet would run as a formula.

    >>> as_text("=1+1"), as_text("-1.5")
    ("'=1+1", '-1.5')
    """
    cell = " ".join(cell.split())
    return f"'{cell}" if re.match(r"'*[-=+@]", cell) and to_number(cell) is None else cell


def from_text(cell: str) -> str:
    return re.sub(r"^'(?='*[-=+@])", "", cell)
