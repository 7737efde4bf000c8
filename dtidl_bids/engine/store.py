"""A step's folder: its result, and the outcome that says how it ended and what it left."""

import json
import pickle
import shutil
from pathlib import Path
from typing import IO, Any

import numpy as np

from dtidl_bids.base.files import atomic, write_json
from dtidl_bids.base.types import Json

RESULT = "value.pickle"
OUTCOME = "outcome.json"
LOCKS = "locks"
# Larger arrays get a file of their own, so that a later step reads only the part of it that it looks at.
MAPPED_BYTES = 1 << 22


class _Saver(pickle.Pickler):
    def __init__(self, file: IO[bytes], folder: Path) -> None:
        super().__init__(file, protocol=5)
        self.folder, self.count = folder, 0

    def persistent_id(self, value: Any) -> tuple[str, list[int]] | None:
        if not isinstance(value, np.ndarray) or value.nbytes < MAPPED_BYTES or value.dtype.hasobject:
            return None
        self.count += 1
        name, order = f"array-{self.count}.npy", np.argsort(-np.abs(value.strides), kind="stable")
        stored = np.ascontiguousarray(value.transpose(order))
        # Not np.save: on a full disk its error does not say so.
        with atomic(self.folder / name) as draft, draft.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(stored))
            file.write(stored.data)
        return name, np.argsort(order).tolist()


class _Loader(pickle.Unpickler):
    def __init__(self, file: IO[bytes], folder: Path) -> None:
        super().__init__(file)
        self.folder = folder

    def persistent_load(self, reference: Any) -> np.ndarray:
        name, order = reference
        return np.asarray(np.load(self.folder / name, mmap_mode="c")).transpose(order)


def locks_of(step: Path) -> Path:
    """The work folder's locks, from a step's folder in it."""
    return step.parents[2] / LOCKS


def save_result(folder: Path, result: Any) -> None:
    with atomic(folder / RESULT) as draft, draft.open("wb") as file:
        _Saver(file, folder).dump(result)


def load_result(folder: Path) -> Any:
    with (folder / RESULT).open("rb") as file:
        return _Loader(file, folder).load()


def write_outcome(folder: Path, outcome: Json) -> None:
    # nipype's own files begin with an underscore, or are in a folder that does, and change after this.
    left = (path for path in folder.rglob("*") if path.is_file() and path.relative_to(folder).parts[0][0] != "_")
    write_json(folder / OUTCOME, outcome | {"sizes": {str(p.relative_to(folder)): p.stat().st_size for p in left}})


def read_outcome(folder: Path) -> Json:
    """Empty if the step did not get so far."""
    try:
        return json.loads((folder / OUTCOME).read_bytes())
    except (OSError, ValueError):
        return {}


def discard_if_damaged(folder: Path) -> None:
    """Scratch disks are purged file by file, and a crash can leave files short. nipype would trust what remains."""
    sizes = read_outcome(folder).get("sizes", {})
    whole = all((folder / name).is_file() and (folder / name).stat().st_size == size for name, size in sizes.items())
    if folder.exists() and not (RESULT in sizes and whole and all(p.stat().st_size for p in folder.glob("*.pklz"))):
        shutil.rmtree(folder, ignore_errors=True)
