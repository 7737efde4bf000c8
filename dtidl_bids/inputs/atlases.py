"""A user's atlas: a label image or a stack of masks, and the table of names that came with it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dtidl_bids.base.errors import BadFileError, MissingFileError
from dtidl_bids.base.types import Array
from dtidl_bids.inputs.images import each_volume, read_header
from dtidl_bids.inputs.region_names import read_names

# Of a volume's largest value: a map of probabilities is cut as FSL cuts its own.
THRESHOLD = 0.25
TABLE_ENDINGS = (".tsv", ".xml", ".txt", ".csv", ".nii.txt", ".label", ".ctab", "_LUT.txt")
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
    listed = read_names(table)
    indices, names = listed.indices, listed.names
    # BIDS writes n/a for a missing name, and region tables would too.
    if not names or {"", "n/a"} & set(names) or (indices and len(set(indices)) < len(indices)):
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
    same = (path.with_name(stem + ending) for ending in TABLE_ENDINGS)
    entities = {*stem.split("_")[:-1]}
    inherited = (t for t in path.parent.glob("*dseg.tsv") if {*t.name.split("_")[:-1]} <= entities)
    for table in (*same, *sorted(inherited, key=lambda table: -len(table.name))):
        if table.is_file():
            return table
    for table in sorted([*path.parent.glob("*.xml"), *path.parent.parent.glob("*.xml")]):
        if re.search(rf"[/>]{re.escape(stem)}(\.nii(\.gz)?)?\s*<".encode(), table.read_bytes()):
            return table
    raise MissingFileError(path, f"it has no table of names: put {stem}.tsv, .xml or .txt beside it")
