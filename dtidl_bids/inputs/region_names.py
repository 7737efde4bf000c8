"""Reading the table that names an atlas's regions, in the layouts that atlases are published in."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.inputs.text import read_text, to_number

# The likeliest first.
INDEX_HEADINGS = ("index", "id", "labelid", "labelindex", "labelvalue", "roiid", "idx", "value", "number", "label")
NAME_HEADINGS = ("name", "labelname", "regionname", "roiname", "label", "region", "roi", "structure", "description")
SEPARATORS = "\t;,|"
ADVICE = "give it the headings index and name"

_COMMENT = re.compile(r"\s*\"?#|sep=.$")
_NUMBER = r"[-+]?\d+(?:\.\d*)?(?:[eE][-+]\d+)?"
_INDEX = rf"[\"'(\[]?(?P<index>{_NUMBER}|\d+,0+(?=[\t;\"]))[\"')\]]?"
# Its number, red, green, blue, opacity and two switches, and then the name in quotes.
_ITK_SNAP = re.compile(rf"(?P<index>\d+)(?:[\s,;]+{_NUMBER}){{3,6}}[\s,;]+(?P<name>[^-+\d\s,;].*|\d+[^\d\s,;.].*)")
_NUMBER_FIRST = re.compile(rf"{_INDEX}(?![.,]0+[\t;\"])(?:\s*[:=|,;]\s*|\s+[-\u2013]\s+|\s+|[-_](?=\D))(?P<name>.+)")
_NUMBER_LAST = re.compile(rf"(?P<name>.+?)(?: *[\t:=|,;]\s*){_INDEX}")
_ENDS_IN_NUMBER = re.compile(rf"(?P<name>.+?) +{_INDEX}")


@dataclass(frozen=True)
class Names:
    """`indices` is empty for a bare list, whose order alone says which region is which."""

    indices: list[int]
    names: list[str]


def read_names(table: Path) -> Names:
    if table.suffix == ".xml":
        return _from_xml(table)
    text = read_text(table).replace("\N{NO-BREAK SPACE}", " ")
    lines = [line for line in text.split("\n") if line.strip(f' "{SEPARATORS}')]
    if headed := _from_headed(table, lines):
        return headed
    lines = [line for line in lines if not _COMMENT.match(line)]
    if table.suffix != ".txt" and not any(re.search(r"\d", line) for line in lines[:1]):
        raise BadFileError(table, "it has no index column and name column")
    lines = [re.sub(r"\s+#\s.*", "", line).strip(f" {SEPARATORS}") for line in lines]
    # FreeSurfer's tables of tissue types have one more column, which a comment announces.
    return _from_lines(table, lines, most_colours=5 if "#ctTType" in text else 4)


def _from_headed(table: Path, lines: list[str]) -> Names | None:
    """None if no line is a header. A title may stand above it."""
    for number, line in enumerate(lines):
        for separator in () if _COMMENT.match(line) else SEPARATORS:
            if columns := _columns(headings := line.split(separator)):
                rows = _rows(table, lines[number + 1 :], separator)
                if long := [row for row in rows if any(row[len(headings) :]) and not _COMMENT.match(row[0])]:
                    raise BadFileError(table, f"the row of {long[0][0][:40]!r} has more cells than the header")
                rows = [row + [""] * len(headings) for row in rows]
                # A colour in the first column begins as a comment does.
                rows = [row for row in rows if not _COMMENT.match(row[0]) or to_number(row[columns[0]]) is not None]
                indices, names = ([row[column] for row in rows] for column in columns)
                return Names(_whole_numbers(table, indices), names)
    return None


def _rows(table: Path, lines: list[str], separator: str) -> list[list[str]]:
    """No cell stands for a missing one: NA is the nucleus accumbens."""
    try:
        rows = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
        return [[" ".join(cell.split()) for cell in row] for row in rows]
    except csv.Error as error:
        raise BadFileError(table, f"it is not a readable table ({error})") from error


def _columns(cells: list[str]) -> tuple[int, int] | None:
    """The places of the numbers and the names, if these cells are headings."""
    headings = [re.sub(r"[\W_]", "", cell.lower()) for cell in cells]
    index = next((heading for heading in INDEX_HEADINGS if heading in headings), None)
    name = next((heading for heading in NAME_HEADINGS if heading in headings and heading != index), None)
    return (headings.index(index), headings.index(name)) if index and name else None


def _from_lines(table: Path, lines: list[str], most_colours: int) -> Names:
    if lines and (_columns(lines[0].split()) or lines[0].lower() in NAME_HEADINGS):
        lines = lines[1:]
    if found := _matches(_ITK_SNAP, lines):
        return _named(table, found, [match["name"] for match in found])
    if found := _matches(_NUMBER_FIRST, lines):
        return _named(table, found, _without_codes(table, [match["name"] for match in found], most_colours))
    if found := _matches(_NUMBER_LAST, lines):
        if any(_NUMBER_LAST.fullmatch(match["name"]) for match in found):
            raise BadFileError(table, f"several numbers follow each name, and any may be its label; {ADVICE}")
        # An abbreviation may stand before the name, as in AAL's own table.
        return _named(table, found, [match["name"].rpartition("\t")[2] for match in found])
    if found := _matches(_ENDS_IN_NUMBER, lines):
        return _numbered_or_listed(table, found)
    for pattern, place in ((_NUMBER_FIRST, "begin with"), (_NUMBER_LAST, "end in")):
        if any(map(pattern.fullmatch, lines)):
            odd = next(line for line in lines if not pattern.fullmatch(line))
            raise BadFileError(table, f"some lines {place} a number, but not {odd[:40]!r}")
    if odd := next((line for line in lines if re.search(r"\t|[:=|,;]\s*\W?\d+\b", line)), ""):
        raise BadFileError(table, f"the line {odd[:40]!r} holds more than a name; {ADVICE}")
    if all(to_number(line) is not None for line in lines):
        raise BadFileError(table, "it holds no names")
    return Names([], [_unquoted(line) for line in lines])


def _matches(pattern: re.Pattern[str], lines: list[str]) -> list[re.Match[str]]:
    """Of all lines, or none."""
    found = [match for line in lines if (match := pattern.fullmatch(line))]
    return found if len(found) == len(lines) else []


def _named(table: Path, found: list[re.Match[str]], names: list[str]) -> Names:
    return Names(_whole_numbers(table, [match["index"] for match in found]), [_unquoted(name) for name in names])


def _unquoted(name: str) -> str:
    quoted = re.fullmatch(r"\"(.*)\"|'(.*)'", name.strip())
    return (quoted[1] or quoted[2] or "").replace('""', '"').strip() if quoted else name.strip()


def _without_codes(table: Path, rests: list[str], most_colours: int) -> list[str]:
    """What follows each line's number, less the columns that all lines have after the name."""
    second_number = re.compile(rf"{_INDEX} *[{SEPARATORS}].*[A-Za-z].*")
    if _matches(second_number, rests):
        raise BadFileError(table, f"two numbers stand before each name, and either may be its label; {ADVICE}")
    if all("\t" in rest for rest in rests):
        return [rest.partition("\t")[0] for rest in rests]
    colours = [rf"(?:[\s,;]+\"?{_NUMBER}\"?){{{count}}}" for count in range(most_colours, 2, -1)]
    # Or one code: after a separator, in hexadecimal, or too long to be part of a name, as AAL's are.
    for ending in (*colours, r"\s*[\t,;]\s*\d+", r"[\s,;]+#[0-9A-Fa-f]{3,8}", r" +\d{4,}"):
        if found := _matches(re.compile(rf"(.+?){ending}"), rests):
            return [match[1] for match in found]
    # The background's line often lacks them.
    return [re.sub(r"(?:[\s,;]+\d+){3,4}$|\t.*", "", rest) for rest in rests]


def _numbered_or_listed(table: Path, found: list[re.Match[str]]) -> Names:
    """After a space, a number may be the label (CingL 3) or a part of the name (Area 3)."""
    numbered = _named(table, found, [match["name"] for match in found])
    labels_differ = len(set(numbered.indices)) == len(found)
    if labels_differ and len(set(numbered.names)) == len(found):
        return numbered
    if labels_differ and numbered.indices != sorted(numbered.indices):
        raise BadFileError(table, f"the number in {found[0][0][:40]!r} may be its label or part of its name; {ADVICE}")
    return Names([], [match[0] for match in found])


def _from_xml(table: Path) -> Names:
    """FSL's, where the index is an attribute, or AAL's, where index and name are elements."""
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", read_text(table)))
    except ElementTree.ParseError as error:
        raise BadFileError(table, f"it is not valid XML: {error}") from error
    labels = root.findall(".//label")
    # FSL numbers a probabilistic atlas by its volumes, so that its summary image holds each number plus one.
    offset = (root.findtext(".//type") or "").strip().lower().startswith("probab")
    indices = _whole_numbers(table, [label.get("index") or label.findtext("index", "") for label in labels])
    names = [" ".join((label.findtext("name") or label.text or "").split()) for label in labels]
    return Names([index + offset for index in indices], names)


def _whole_numbers(table: Path, cells: list[str]) -> list[int]:
    numbers = [to_number(cell.replace(",", ".")) for cell in cells]
    for cell, number in zip(cells, numbers, strict=True):
        if number is None or number % 1:
            raise BadFileError(table, f"the index {cell[:40]!r} is not a whole number")
    return [int(number or 0) for number in numbers]
