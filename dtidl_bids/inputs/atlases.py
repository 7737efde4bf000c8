"""A user's atlas: a label image or a stack of masks, and the table of names that came with it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from dtidl_bids.base.errors import BadFileError, MissingFileError
from dtidl_bids.base.types import Array
from dtidl_bids.inputs.images import each_volume, read_header
from dtidl_bids.inputs.spreadsheets import plain_heading, read_rows
from dtidl_bids.inputs.text import read_text, to_number

# Of a volume's largest value: a map of probabilities is cut as FSL cuts its own.
THRESHOLD = 0.25
BACKGROUND = re.compile(r"background|unknown|unclassified|none|clear label|\?+", re.I)


@dataclass(frozen=True)
class Atlas:
    """`names` go with the labels, or with the volumes of a stack counted from 1."""

    path: Path
    label: str
    table: Path
    names: tuple[tuple[int, str], ...]
    stacked: bool


def read_atlas(path: Path) -> Atlas:
    volumes, stem = read_header(path).volumes, re.sub(r"\.nii(\.gz)?$", "", path.name)
    table = _table_of(path, stem)
    indices, names = _read_names(table)
    if not names or not all(names) or (indices and len(set(indices)) < len(indices)):
        raise BadFileError(table, "it must give each region a name, and no number twice")
    if volumes > 1:
        ordered = [name for _, name in sorted(zip(indices or range(len(names)), names, strict=True))]
        ordered = ordered[1:] if len(ordered) == volumes + 1 and BACKGROUND.fullmatch(ordered[0]) else ordered
        if len(ordered) != volumes:
            raise BadFileError(table, f"it names {len(ordered)} regions, and {path.name} has {volumes} volumes")
        pairs = list(enumerate(ordered, start=1))
    else:
        pairs = _by_label(path, table, indices, names)
    entity = re.search(r"(?:^|_)(?:atlas|seg)-([A-Za-z0-9]+)", stem)
    label = entity[1] if entity else re.sub(r"_(dseg|probseg)$|[^A-Za-z0-9]", "", stem)
    return Atlas(path, label or "atlas", table, tuple(pairs), volumes > 1)


def regions_of(atlas: Atlas) -> Iterator[tuple[Array, Array]]:
    """Label images and their affine: the one, or one for each volume of a stack, which is never held whole."""
    for number, (volume, affine) in enumerate(each_volume(atlas.path), start=1):
        if atlas.stacked:
            yield (volume > THRESHOLD * max(volume.max(), 0)) * np.uint16(number), affine
        else:
            yield np.rint(volume).astype(np.int32), affine


def _by_label(path: Path, table: Path, indices: list[int], names: list[str]) -> list[tuple[int, str]]:
    values = np.unique(next(each_volume(path))[0])
    if values.min() < 0 or np.abs(values - values.round()).max() > 1e-3 or not values.any():
        raise BadFileError(path, "a label image must hold positive whole numbers, with 0 for none")
    labels = [int(value) for value in np.unique(values.round()) if value]
    if not indices:
        names = names[1:] if BACKGROUND.fullmatch(names[0]) else names
        if len(names) not in (len(labels), labels[-1]):
            raise BadFileError(table, f"it lists {len(names)} names, and {path.name} has {len(labels)} labels")
        indices = labels if len(names) == len(labels) else list(range(1, len(names) + 1))
    if nameless := set(labels) - set(indices):
        raise BadFileError(table, f"it has no name for label {min(nameless)} of {path.name}")
    return sorted((index, name) for index, name in zip(indices, names, strict=True) if index)


def _table_of(path: Path, stem: str) -> Path:
    """Of the same name, or a dseg.tsv with fewer entities, or an XML that names the image (in FSL, a folder up)."""
    same = (path.with_name(stem + ending) for ending in (".tsv", ".xml", ".txt", ".csv", ".nii.txt"))
    entities = {*stem.split("_")[:-1]}
    inherited = (t for t in path.parent.glob("*dseg.tsv") if {*t.name.split("_")[:-1]} <= entities)
    for table in (*same, *sorted(inherited, key=lambda table: -len(table.name))):
        if table.is_file():
            return table
    for table in sorted([*path.parent.glob("*.xml"), *path.parent.parent.glob("*.xml")]):
        if re.search(rf"[/>]{re.escape(stem)}(\.nii(\.gz)?)?\s*<".encode(), table.read_bytes()):
            return table
    raise MissingFileError(path, f"it has no table of names: put {stem}.tsv, .xml or .txt beside it")


def _read_names(table: Path) -> tuple[list[int], list[str]]:
    """The numbers, if it gives any, and the names."""
    if table.suffix == ".xml":
        return _read_xml(table)
    lines = [line.strip() for line in read_text(table).split("\n")]
    lines = [line for line in lines if line.strip(",;") and not line.startswith("#")]
    if table.suffix != ".txt" or re.match(r"\W?index\b", lines[0] if lines else "", re.I):
        rows = {key: {plain_heading(k): v for k, v in row.items()} for key, row in read_rows(table, "index").items()}
        return _whole_numbers(table, list(rows)), [row.get("name") or row.get("label", "") for row in rows.values()]
    # A lookup table has colours or codes after the name.
    numbered = [re.fullmatch(r"(\d+)[\s,;]+(.+?)(?:(?:[\s,;]+\d+){3,4}|\t\d+)?", line) for line in lines]
    if not any(numbered):
        return [], lines
    if not all(numbered):
        raise BadFileError(table, f"some lines begin with a number, but not {lines[numbered.index(None)][:40]!r}")
    return [int(match[1]) for match in numbered if match], [match[2].strip('"') for match in numbered if match]


def _read_xml(table: Path) -> tuple[list[int], list[str]]:
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", read_text(table)))
    except ElementTree.ParseError as error:
        raise BadFileError(table, f"it is not valid XML: {error}") from error
    labels = root.findall(".//label")
    # FSL numbers a probabilistic atlas by its volumes, so that its summary image holds each number plus one.
    offset = (root.findtext(".//type") or "").strip().lower().startswith("probab")
    indices = _whole_numbers(table, [label.get("index", "") for label in labels])
    return [index + offset for index in indices], [" ".join((label.text or "").split()) for label in labels]


def _whole_numbers(table: Path, cells: list[str]) -> list[int]:
    numbers = [to_number(cell.replace(",", ".")) for cell in cells]
    for cell, number in zip(cells, numbers, strict=True):
        if number is None or number % 1:
            raise BadFileError(table, f"the index {cell!r} is not a whole number")
    return [int(number or 0) for number in numbers]
