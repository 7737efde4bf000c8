"""The cells of a column in a table of people: one spelling for each value, and their numbers and dates."""

import re
import statistics
import unicodedata
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np

from dtidl_bids.base.errors import DataError
from dtidl_bids.inputs.text import to_number

# As BIDS, R, SPSS, Stata, SQL, pandas and spreadsheets write a missing value.
NO_VALUE = re.compile(r"|n[/.]?a\.?|<na>|na[nt]|null|\\n|missing|#[a-z/0]+[!?]?|[.?]+|-+|[\u2013\u2014]", re.I)
# These can be a category, but are no number.
NO_NUMBER = re.compile(r"none|unknown|unk|n[/.]?[dk]\.?|not (known|done|available|applicable)", re.I)
DAYS_A_YEAR = 365.25
# DICOM's age string, such as 054Y: each letter in years.
AGE_UNITS = {"Y": 1.0, "M": 1 / 12, "W": 7 / DAYS_A_YEAR, "D": 1 / DAYS_A_YEAR}
DAY_FIRST = ("%d/%m/%Y", "%d/%m/%y")
MONTH_FIRST = ("%m/%d/%Y", "%m/%d/%y")
PLAIN_DATES = ("%Y/%m/%d", "%d/%b/%Y", "%d/%b/%y", "%d/%B/%Y", "%b/%d/%Y", "%B/%d/%Y")


def tidy(cells: list[str], delimiter: str = "\t") -> tuple[list[str], str]:
    """Missing values empty, numbers with a decimal point, and equal values spelt as the first of them. Also, in words,
    what had to be guessed.

    >>> tidy(["Patient", "NULL", "patient ", "1", "1.0"])
    (['Patient', '', 'Patient', '1', '1'], '')
    """
    cells = [plain_text(cell) for cell in cells]
    # Beside a plus, a minus is a test's result.
    kept = "-" if "+" in cells else None
    cells = ["" if cell != kept and NO_VALUE.fullmatch(cell) else cell for cell in cells]
    cells, guessed = _with_decimal_points(cells, delimiter)
    spelt: dict[object, str] = {}
    return [spelt.setdefault(value_of(cell), cell) for cell in cells], guessed


def plain_text(cell: str) -> str:
    """With single spaces, and one code for each letter, whichever system typed it."""
    return " ".join(unicodedata.normalize("NFKC", cell).split())


def value_of(cell: str) -> object:
    """Equal for cells that mean the same."""
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)", cell):
        return Decimal(cell)
    return cell.casefold().rstrip(".")


def _with_decimal_points(cells: list[str], delimiter: str) -> tuple[list[str], str]:
    numbers = [cell for cell in cells if cell and not NO_NUMBER.fullmatch(cell)]
    readings = []
    for point, separator in (".,", ",."):
        whole = rf"(\d*|[1-9]\d{{0,2}}([{separator} '\u2019]\d{{3}})+)"
        if all(re.fullmatch(rf"[-+\u2212]?{whole}([{point}]\d+)?([eE][-+]?\d+)?", cell) for cell in numbers):
            readings.append({cell: re.sub(f"[{separator} '\u2019]", "", cell).replace(point, ".") for cell in numbers})
    if not readings and all(re.fullmatch(r"[-+\u2212]?\d+([.,]\d+)?", cell) for cell in numbers):
        # Typed by several hands, with either mark.
        readings.append({cell: cell.replace(",", ".") for cell in numbers})
    if not readings:
        return cells, ""
    chosen = readings[0]
    guessed = ""
    if doubtful := [cell for cell in chosen if chosen[cell] != readings[-1][cell]]:
        chosen = _likelier(readings, doubtful, delimiter)
        if chosen[doubtful[0]] != doubtful[0]:
            guessed = f"{doubtful[0]} is read as {float(chosen[doubtful[0]].replace(chr(0x2212), '-')):g}"
    return [chosen.get(cell, cell) for cell in cells], guessed


def _likelier(readings: list[dict[str, str]], doubtful: list[str], delimiter: str) -> dict[str, str]:
    """Whether 1,450 is near the other numbers as 1450 or as 1.45. With none, semicolons mean decimal commas."""

    def size(cells: list[str]) -> float:
        return statistics.median(np.log(abs(to_number(cell) or 1)) for cell in cells)

    plain = [number for cell, number in readings[0].items() if cell not in doubtful and to_number(number)]
    if not plain:
        return readings[delimiter == ";" and "," in doubtful[0]]
    return min(readings, key=lambda reading: abs(size([reading[cell] for cell in doubtful]) - size(plain)))


def quantities(cells: list[str]) -> tuple[list[float | None], str]:
    """The number in each cell, if it has one, and their unit in words.

    >>> quantities(["054Y", "018M", "60"]), quantities(["70 kg", "81kg", ""])[0]
    (([54.0, 1.5, 60.0], 'years'), [70.0, 81.0, None])
    """
    filled = [cell for cell in cells if cell]
    plain = [None if "_" in cell else to_number(cell) for cell in cells]
    ages = [re.fullmatch(r"(\d{3})([YMWD])", cell, re.I) for cell in cells]
    if any(ages):
        years = [int(age[1]) * AGE_UNITS[age[2].upper()] if age else None for age in ages]
        return [own if own is not None else other for own, other in zip(years, plain, strict=True)], "years"

    with_units = [re.fullmatch(r"([-+]?\d+(?:\.\d+)?) ?([^\W\d_]+|%)", cell) for cell in cells]
    units = {match[2].casefold() for match in with_units if match}
    if len(units) == 1 and sum(map(bool, with_units)) == len(filled):
        return [float(match[1]) if match else None for match in with_units], units.pop()

    if filled and (times := dates(cells)):
        first = min(filter(None, times))
        return [years_between(first, time) if time else None for time in times], f"years since {first:%Y-%m-%d}"
    return plain, ""


def dates(cells: list[str]) -> list[datetime | None]:
    """Each cell's time, if most are dates; else nothing. Refuses dates whose day and month could be swapped."""
    filled = sum(map(bool, cells))
    readings = [[_date(cell, forms) for cell in cells] for forms in (DAY_FIRST, MONTH_FIRST)]
    counts = [sum(map(bool, reading)) for reading in readings]
    if max(counts) <= filled / 2:
        return []
    if counts[0] == counts[1] and readings[0] != readings[1]:
        cell = next(cell for cell, one, other in zip(cells, *readings, strict=True) if one != other)
        raise DataError(f"the day of {cell} could come first or second; write dates as 2024-12-31")
    return readings[counts[1] > counts[0]]


def _date(cell: str, forms: tuple[str, ...]) -> datetime | None:
    if re.match(r"\d{4}-\d\d-\d\d|(19|20)\d{6}$", cell):
        try:
            time = datetime.fromisoformat(cell)
            return time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time
        except ValueError:
            return None
    day = re.sub(r"[-., ]+", "/", re.sub(r"[ T]\d\d?:\d\d.*", "", cell))
    for form in (*forms, *PLAIN_DATES) if day.count("/") == 2 else ():
        try:
            return datetime.strptime(day, form)
        except ValueError:
            continue
    return None


def years_between(first: datetime, second: datetime) -> float:
    return (second - first).total_seconds() / 86400 / DAYS_A_YEAR
