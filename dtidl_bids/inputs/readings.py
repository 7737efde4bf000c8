"""Whether a column of a table of people holds numbers or categories, decided by its values and said in words."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from typing import Literal

import numpy as np

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array
from dtidl_bids.inputs.cells import NO_NUMBER, quantities
from dtidl_bids.inputs.spreadsheets import few
from dtidl_bids.inputs.text import to_number
from dtidl_bids.stats.design import Column
from dtidl_bids.stats.visits import People

Kind = Literal["categorical", "numeric", "auto"]

BASELINES = re.compile(
    r"(healthy[\W_]?)?(controls?|ctrl|ctl|con|hc|nc|cn|td|healthy|normal|placebo|no|false|pre|before|baseline)", re.I
)
# Where the values leave it open, as with many small sites, a heading can still tell.
SITE_HEADINGS = re.compile(r"(.*[\W_])?(site|scanner|cent(er|re)|batch)[\W_]?(id|code|no|num(ber)?)?", re.I)
# Whole numbers are codes when this many people share each on average, and they are few, or look like a list.
PEOPLE_A_CODE = 3
FEW_CODES = 6
MAX_CODES = 40
# No age reaches this, while sites are often numbered from 101.
FIRST_LONG_CODE = 100
# What data entry writes for "unknown".
MISSING_CODES = re.compile(r"-?(9{2,}|9{2,}[78]|8{3,}|7{3,})(\.9+)?|-[1789]")
# A negative code among numbers that are not must lie this far below them.
NEGATIVE_CODE_GAP = 5


@dataclass(frozen=True, eq=False)
class Reading:
    """By scan: `cells` are empty where there is no value, and `numbers` are None for categories."""

    name: str
    cells: Array
    numbers: Array | None
    # The unit of numbers, or the reason for a choice.
    remark: str = ""
    warnings: list[str] = field(default_factory=list)

    def column(self, scans: Array) -> Column:
        """Of the chosen scans. The first level is the one named like controls, or else the first in order."""
        if self.numbers is not None:
            return Column(self.name, self.numbers[scans])
        cells = self.cells[scans].tolist()
        order = {level: number for number, level in enumerate(sorted(set(cells), key=_order))}
        labels = tuple(level if to_number(level) is None else f"{self.name} {level}" for level in order)
        return Column(self.name, np.array([order[cell] for cell in cells]), labels)


def _order(level: str) -> tuple[bool, float, list[str]]:
    number = to_number(level)
    parts = [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", level.casefold())]
    return not BASELINES.fullmatch(level), np.inf if number is None else number, parts


def read_column(name: str, cells: list[str], people: People, kind: Kind = "auto", tested: bool = False) -> Reading:
    """`cells` are tidy, and by scan.

    Codes that are taken for a number can make a false finding, while a count that is taken for categories only costs
    power. So in doubt a covariate is categories.
    """
    if kind == "categorical":
        return _categories(name, cells, "as asked")
    candidates = ["" if NO_NUMBER.fullmatch(cell) else cell for cell in cells]
    try:
        values, unit = quantities(candidates)
    except DataError as error:
        raise DataError(f"in its column {name}, {error}") from error
    numbers = np.array(values, dtype=float)
    words = [cell for cell, value in zip(candidates, values, strict=True) if cell and value is None]
    known = np.isfinite(numbers)

    if kind == "auto" and SITE_HEADINGS.fullmatch(name):
        return _categories(name, cells, "as its heading names a site" if known.any() else "")
    if words and (kind == "numeric" or (len(np.unique(numbers[known])) > 2 and len(words) < known.sum())):
        raise DataError(
            f"its column {name} holds numbers, and also {words[0]!r}; correct that, or give --categorical {name}"
            if known.any()
            else f"its column {name} holds {words[0]!r}, which is no number"
        )
    if words or not known.any():
        _refuse_free_text(name, cells, people)
        return _categories(name, cells)

    warnings = _drop_missing_codes(name, numbers)
    kept = np.where(np.isfinite(numbers), cells, "")
    if kind == "auto" and not unit and _are_codes(numbers, people, tested):
        if len(set(kept) - {""}) > 2:
            warnings.append(
                f"{name} holds a few whole numbers that repeat, and is read as categories. "
                f"For a slope, give --numeric {name}."
            )
        categories = _categories(name, kept.tolist())
        return Reading(name, kept, None, "", [*warnings, *categories.warnings])
    return Reading(name, kept, numbers, unit, [*warnings, *_outlier(name, numbers)])


def _categories(name: str, cells: list[str], remark: str = "") -> Reading:
    counts = Counter(filter(None, cells))
    warnings = []
    if alone := [level for level, count in counts.items() if count == 1]:
        warnings.append(f"Only one scan has the {name} {few(alone)}. Is that a slip of typing?")
    words = [level for level in counts if level.isalpha()][:MAX_CODES]
    for one, other in itertools.combinations(sorted(words, key=len), 2):
        short, long = one.casefold(), other.casefold()
        if long.startswith(short) or SequenceMatcher(None, short, long).ratio() > 0.85:
            warnings.append(f"{one} and {other} are read as two categories of {name}. Are they one?")
    return Reading(name, np.array(cells), None, remark, warnings)


def _refuse_free_text(name: str, cells: list[str], people: People) -> None:
    levels = list(dict.fromkeys(filter(None, cells)))
    if len(levels) > max(people.count / 2, FEW_CODES):
        raise DataError(
            f"its column {name} holds {len(levels)} different values that are no numbers or dates ({few(levels)}); "
            f"write them as numbers, or give --categorical {name}"
        )


def _are_codes(numbers: Array, people: People, tested: bool) -> bool:
    known = np.isfinite(numbers)
    levels = np.unique(numbers[known])
    # What changes between a person's visits, and is asked about, is a time or a score.
    if tested and People.named(people.of_scan[known].tolist()).vary_in(numbers[known]):
        return False
    if len(levels) <= 2:
        return tested
    if (levels % 1).any() or len(np.unique(people.of_scan[known])) < PEOPLE_A_CODE * len(levels):
        return False
    if len(levels) <= FEW_CODES or tested:
        return len(levels) <= FEW_CODES
    counted_from_one = levels[0] in (0, 1)
    scattered = len(levels) < np.ptp(levels) / 2
    return len(levels) <= MAX_CODES and bool(counted_from_one or scattered or levels[0] >= FIRST_LONG_CODE)


def _drop_missing_codes(name: str, numbers: Array) -> list[str]:
    """Sets to NaN a value such as 999 or -9 that lies far from the real ones."""
    levels = np.unique(numbers[np.isfinite(numbers)])
    suspect = np.array([bool(MISSING_CODES.fullmatch(f"{level:.10g}")) for level in levels], dtype=bool)
    real = levels[~suspect]
    warnings = []
    for code in levels[suspect] if len(real) > 1 else ():
        gap = max(code - real[-1], real[0] - code)
        if gap > np.ptp(real) or (code < 0 <= real[0] and gap >= NEGATIVE_CODE_GAP):
            numbers[numbers == code] = np.nan
            warnings.append(f"The {name} {code:g} is read as missing: the others lie from {real[0]:g} to {real[-1]:g}.")
    return warnings


def _outlier(name: str, numbers: Array) -> list[str]:
    """Of a value that lies further from all the others than they do from each other."""
    levels = np.unique(numbers[np.isfinite(numbers)])
    if len(levels) <= FEW_CODES:
        return []
    gaps = np.diff(levels)
    widest = int(gaps.argmax())
    if gaps[widest] <= np.ptp(levels) / 2:
        return []
    below, above = levels[: widest + 1], levels[widest + 1 :]
    far, rest = (above, below) if np.isin(numbers, above).sum() < np.isin(numbers, below).sum() else (below, above)
    listed = few([f"{value:g}" for value in far])
    return [f"The {name} {listed} lies far from the rest ({rest[0]:g} to {rest[-1]:g}), and is taken as it stands."]
