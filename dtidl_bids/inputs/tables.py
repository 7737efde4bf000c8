"""Reading .bval and .bvec files."""

from pathlib import Path

import numpy as np

from dtidl_bids.base.errors import BadFileError, blaming
from dtidl_bids.base.types import Array
from dtidl_bids.core.gradients import Gradients, unit_table
from dtidl_bids.inputs.dataset import Dataset

# In s/mm^2; beyond what any scanner reaches, and what b = 1000 is in s/cm^2.
MAX_B = 1e5


def read_bvals(dataset: Dataset, path: Path, volumes: int) -> Array:
    table = dataset.numbers(path)
    if min(table.shape) != 1:
        raise BadFileError(path, f"it must be one row of b-values, but has {len(table)} rows of {table.shape[1]}")
    if table.size != volumes:
        raise BadFileError(path, f"it has {table.size} b-values, but the image has {volumes} volumes")
    if not np.isfinite(table).all():
        raise BadFileError(path, f"the b-value of volume {np.isnan(table).argmax()} (counting from 0) is not a number")
    if table.min() < 0:
        raise BadFileError(path, f"it has a negative b-value, {table.min():g}")
    if table.max() >= MAX_B or (
        volumes > 3 and 0.3 < np.median(table) <= table.max() < 4 and table.min() < table.max() / 10
    ):
        raise BadFileError(path, f"its largest b-value is {table.max():g}; b-values must be in s/mm^2, such as 1000")
    return table.flatten()


def read_table(dataset: Dataset, bval: Path, bvec: Path, volumes: int, b0_threshold: float) -> Gradients:
    """The table in the file's own axes, with unit vectors."""
    bvals, vectors = read_bvals(dataset, bval, volumes), dataset.numbers(bvec)
    with blaming(bvec):
        return unit_table(bvals, vectors, b0_threshold)
