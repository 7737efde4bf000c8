"""Reading a scan's derivatives back, for its report."""

import csv
from pathlib import Path

import numpy as np

from dtidl_bids.base.types import Array
from dtidl_bids.core.frames import voxel_sizes
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.derivatives.names import figure_name, figures_folder, map_name, scan_folder
from dtidl_bids.derivatives.records import Record
from dtidl_bids.inputs.images import read_image
from dtidl_bids.inputs.text import read_text, require_file


class Results:
    """Of a scan that succeeded. A file is asked for by what follows the scan's name, and is absent unless recorded."""

    def __init__(self, output: Path, record: Record) -> None:
        self.output, self.record, self.folder = output, record, output / scan_folder(record.entities)
        mask, self.affine = read_image(self.folder / f"{record.name}_desc-brain_mask.nii.gz")
        self.mask, self.voxel_sizes = mask[..., 0] > 0, voxel_sizes(self.affine)

    def path(self, ending: str) -> Path | None:
        name = f"{self.record.name}_{ending}"
        return self.folder / name if name in self.record.files else None

    def volume(self, ending: str) -> Array | None:
        if (path := self.path(f"{ending}.nii.gz")) is None:
            return None
        data = read_image(path)[0]
        return data[..., 0] if data.shape[3] == 1 else data

    def map(self, parameter: str, method: str, model: str = "tensor") -> Array | None:
        return self.volume(map_name("", parameter, method, model).removeprefix("_"))

    def figure(self, label: str) -> bytes | None:
        path = self.output / figures_folder(self.record.entities) / figure_name(self.record.name, label)
        if path.name not in self.record.files:
            return None
        require_file(path)
        return path.read_bytes()

    def table(self, ending: str) -> dict[str, Array]:
        """Its columns, as text."""
        if (path := self.path(ending)) is None:
            return {}
        header, *rows = csv.reader(read_text(path).splitlines(), delimiter="," if path.suffix == ".csv" else "\t")
        return {name: np.array([row[number] for row in rows]) for number, name in enumerate(header)}

    def gradients(self) -> Gradients:
        table = self.table("desc-confounds_timeseries.tsv")
        bvecs = np.array([table[f"grad_{axis}"] for axis in "xyz"], dtype=float).T
        return Gradients(table["bval"].astype(float), bvecs, self.record.b0_threshold)
