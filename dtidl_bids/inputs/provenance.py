"""Telling whether a series has been through a pipeline, and QSIPrep's way with directions."""

import os
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from dtidl_bids.base.errors import BadFileError, DtidlError
from dtidl_bids.base.types import Array, Json
from dtidl_bids.core.frames import array_to_scanner
from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.names import Name

QSIPREP = "QSIPrep"
PROCESSED_LABEL = r"preproc|eddy|topup|denois|degibbs|unring"
PROCESSED_KEYS = ("Plan", "SkullStripped")


def description(dataset: Dataset, folder: Path) -> Json:
    with suppress(DtidlError):
        if os.access(path := folder / dataset.description.name, os.R_OK):
            return dataset.json(path)
    return {}


def is_qsipreps(dataset: Dataset, folder: Path) -> bool:
    """Only the first maker counts: the later ones are those that it built on."""
    about = description(dataset, folder)
    makers = about.get("GeneratedBy") or about.get("PipelineDescription")
    first = makers[0] if isinstance(makers, list) and makers else makers
    return isinstance(first, dict) and "qsiprep" in str(first.get("Name")).lower()


def mrtrix_table(path: Path) -> Path | None:
    table = path.with_name(path.name.partition(".")[0] + ".b")
    return table if os.path.lexists(table) else None


def world_directions(dataset: Dataset, table: Path, volumes: int) -> Array:
    rows = dataset.numbers(table)
    if rows.shape != (volumes, 4):
        raise BadFileError(
            table, f"it must have {volumes} rows of x, y, z and b, but has {len(rows)} of {rows.shape[1]}"
        )
    return rows[:, :3]


def is_from_qsiprep(dataset: Dataset, path: Path, affine: Array, bvecs: Array) -> bool:
    """Files that were copied out of its folder are known by a .bvec that equals the .b only against the BIDS rule."""
    if is_qsipreps(dataset, dataset.root):
        return True
    if (table := mrtrix_table(path)) is None or np.linalg.det(affine) < 0:
        return False
    with suppress(DtidlError):
        world, weighted = np.nan_to_num(world_directions(dataset, table, len(bvecs))), bvecs.any(axis=1)
        lps = np.allclose(array_to_scanner(affine), np.diag([-1, -1, 1]), atol=1e-3)
        return lps and np.allclose((bvecs * [-1, -1, 1])[weighted], world[weighted], atol=0.01)
    return False


def sign_of_processing(dataset: Dataset, path: Path, metadata: Json) -> str:
    entities = Name.of(path).entities
    for key, value in entities.items():
        if key == "space" or (key in ("desc", "rec", "acq") and re.search(PROCESSED_LABEL, value.lower())):
            return f"its name has {key}-{value}"
    if description(dataset, dataset.root).get("DatasetType") == "derivative":
        return "its DatasetType is derivative"
    return next((f"its sidecar has {key}" for key in PROCESSED_KEYS if key in metadata), "")
