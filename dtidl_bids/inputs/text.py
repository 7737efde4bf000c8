"""The one place where users' text files are read, however an editor or spreadsheet saved them."""

import codecs
import gzip
import io
import itertools
import json
import logging
import math
import re
import sys
import tomllib
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dtidl_bids.base.errors import BadFileError, MissingFileError
from dtidl_bids.base.types import Array, Json

MAX_TEXT_BYTES = 64 << 20
BLOCK_CHARACTERS = 8 << 20
# Real sidecars and configs are nested a few deep.
MAX_DEPTH = 50
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_NAN = r"(?i:[-+]?nan)"
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def require_file(path: Path) -> None:
    if path.is_symlink() and not path.exists():
        raise MissingFileError(path, "it is a link to content that is not here; in a DataLad dataset, `datalad get` it")
    if not path.is_file():
        raise MissingFileError(path, "there is no such file")
    if path.stat().st_size == 0:
        raise BadFileError(path, "the file is empty")


def read_text(path: Path) -> str:
    text = ""
    for block in text_blocks(path):
        text += block
        if len(text) > MAX_TEXT_BYTES:
            raise BadFileError(path, f"it is over {MAX_TEXT_BYTES >> 20} MB, too large for the text file it should be")
    return text


def text_blocks(path: Path) -> Iterator[str]:
    """A file of any size, as a few megabytes of whole lines at a time."""
    require_file(path)
    warned = False
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
            encoding = _encoding(path, file.read(4))
            file.seek(0)
            text = io.TextIOWrapper(file, encoding, errors="surrogateescape")
            while block := text.read(BLOCK_CHARACTERS) + text.readline(BLOCK_CHARACTERS):
                if not block.isascii() and _NOT_UTF8.search(block):
                    # Keys and numbers are ASCII, which legacy code pages share; only free text can come out wrong.
                    block = _NOT_UTF8.sub(_as_windows_1252, block)
                    if not warned:
                        logging.getLogger(__name__).warning(
                            "warning: %s is not UTF-8; its other letters are read as Windows-1252", path
                        )
                    warned = True
                yield block.strip("\ufeff\x1a\0")
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise BadFileError(path, f"it cannot be read: {getattr(error, 'strerror', None) or error}") from error


def _encoding(path: Path, start: bytes) -> str:
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise BadFileError(path, "it is a workbook or an archive, and not text; save it as CSV")
    if marked := next((name for marks, name in _MARKS if start.startswith(marks)), None):
        return marked
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8"


def _as_windows_1252(match: re.Match[str]) -> str:
    return match[0].encode("utf-8", "surrogateescape").decode("cp1252", errors="replace")


def read_json(path: Path) -> Json:
    """NaN, and a number that overflows, are missing values."""
    try:
        content = _parse(path, partial(json.loads, parse_constant=lambda name: None, parse_float=to_number))
    except json.JSONDecodeError as error:
        raise BadFileError(path, f"it is not valid JSON: {error.msg} at line {error.lineno}") from error
    if not isinstance(content, dict):
        raise BadFileError(path, "it must hold a JSON object, {...}")
    return content


def read_toml(path: Path) -> Json:
    try:
        return _parse(path, tomllib.loads)
    except tomllib.TOMLDecodeError as error:
        raise BadFileError(path, f"it is not valid TOML: {error}") from error


def _parse(path: Path, loads: Callable[[str], Any]) -> Any:
    """Refuses what would parse, or nearly, and then break whatever copies it or works with it."""
    too_deep = BadFileError(path, f"it is nested over {MAX_DEPTH} deep")
    too_long = BadFileError(path, "it holds a number with hundreds of digits")
    text = read_text(path)
    try:
        content = loads(text)
    except RecursionError as error:
        raise too_deep from error
    except (json.JSONDecodeError, tomllib.TOMLDecodeError):
        raise
    except ValueError as error:
        # Python's own limit on the digits of a whole number.
        raise too_long from error

    level = [content]
    for _ in range(MAX_DEPTH + 1):
        if any(isinstance(value, int) and abs(value) > sys.float_info.max for value in level):
            raise too_long
        containers = [
            value.values() if isinstance(value, dict) else value for value in level if isinstance(value, dict | list)
        ]
        level = list(itertools.chain.from_iterable(containers))
    if level:
        raise too_deep
    return content


def to_number(value: object) -> float | None:
    """A finite number, also from one in quotes; otherwise None."""
    try:
        number = float(str(value).replace("\u2212", "-"))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def read_numbers(path: Path) -> Array:
    """A table of numbers with any separator. Blank lines and # comments are passed over, and NaN stays NaN."""
    rows: list[list[float | None]] = []
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        cells = [cell.strip("\"'") for cell in _split(line.partition("#")[0].strip())]
        cells = [cell for cell in cells if cell]
        values = [math.nan if re.fullmatch(_NAN, cell) else to_number(cell) for cell in cells]
        if None in values:
            culprit = cells[values.index(None)]
            raise BadFileError(path, f"line {number}: {culprit[:30]!r} is not a finite number")
        if values and rows and len(values) != len(rows[0]):
            raise BadFileError(path, f"line {number} has {len(values)} numbers, but the first row has {len(rows[0])}")
        if values:
            rows.append(values)
    if not rows:
        raise BadFileError(path, "it holds no numbers")
    return np.array(rows, dtype=float)


def _split(line: str) -> list[str]:
    # A comma is a decimal mark only between digits, in a line that something else separates.
    cells = re.split(r"[\s;|]+", line)
    if len(cells) > 1 and all(
        re.fullmatch(rf"{_NAN}|\"?[-+\u2212]?\d*(,\d+)?([eE][-+]?\d+)?\"?", cell) for cell in cells
    ):
        return [cell.replace(",", ".") for cell in cells]
    return re.split(r"[\s;|,]+", line)
