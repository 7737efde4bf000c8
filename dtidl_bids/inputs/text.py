"""The one place where users' text files are read, however an editor or spreadsheet saved them."""

import codecs
import gzip
import itertools
import json
import logging
import math
import re
import tomllib
import zlib
from pathlib import Path

import numpy as np

from dtidl_bids.base.errors import BadFileError, MissingFileError
from dtidl_bids.base.types import Array, Json

MAX_TEXT_BYTES = 64 << 20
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


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    require_file(path)
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
            raw = b"".join(itertools.islice(iter(lambda: file.read(1 << 20), b""), (limit >> 20) + 1))
    except (OSError, EOFError, zlib.error) as error:
        raise BadFileError(path, f"it cannot be read: {getattr(error, 'strerror', None) or error}") from error
    if len(raw) > limit:
        raise BadFileError(path, f"it is over {limit >> 20} MB, too large for the text file it should be")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise BadFileError(path, "it is a workbook or an archive, and not text; save it as CSV")
    encoding = next((name for marks, name in _MARKS if raw.startswith(marks)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Keys and numbers are ASCII, which legacy code pages share; only free text can come out wrong.
        logging.getLogger(__name__).warning(
            "warning: %s is not UTF-8; its other letters are read as Windows-1252", path
        )
        text = re.sub("[\udc80-\udcff]", _as_windows_1252, raw.decode("utf-8-sig", errors="surrogateescape"))
    return re.sub(r"\r\n?", "\n", text).strip("\ufeff\x1a\0")


def _as_windows_1252(match: re.Match[str]) -> str:
    return match[0].encode("utf-8", "surrogateescape").decode("cp1252", errors="replace")


def read_json(path: Path) -> Json:
    try:
        content = json.loads(read_text(path), parse_constant=lambda name: None)
    except json.JSONDecodeError as error:
        raise BadFileError(path, f"it is not valid JSON: {error.msg} at line {error.lineno}") from error
    if not isinstance(content, dict):
        raise BadFileError(path, "it must hold a JSON object, {...}")
    return content


def read_toml(path: Path) -> Json:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise BadFileError(path, f"it is not valid TOML: {error}") from error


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
