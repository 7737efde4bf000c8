"""Writing tables that a spreadsheet can open safely."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from dtidl_bids.base.files import write_text
from dtidl_bids.base.types import Array, Json
from dtidl_bids.derivatives.sidecars import write_sidecar
from dtidl_bids.inputs.text import to_number


def write_columns(
    folder: Path,
    name: str,
    columns: Mapping[str, Sequence[object] | Array],
    sidecar: Json | None,
    extension: str = ".tsv",
) -> None:
    # BIDS marks a missing value n/a; the readers of pyAFQ's CSV files expect an empty cell.
    delimiter, missing = {".tsv": ("\t", "n/a"), ".csv": (",", "")}[extension]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    writer.writerow(map(as_text, columns))
    writer.writerows([_cell(value) or missing for value in row] for row in zip(*columns.values(), strict=True))
    write_text(folder / f"{name}{extension}", text.getvalue())
    if sidecar is not None:
        write_sidecar(folder, name, sidecar)


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value + 0.0:.6g}"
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
