"""The tables that say what was found in each volume."""

from pathlib import Path

import numpy as np

from dtidl_bids.base.types import Array, Json
from dtidl_bids.derivatives.columns import write_columns
from dtidl_bids.preproc.alignment import FD_RADIUS_MM, Alignment, framewise_displacement

_AXES = {"x": "right", "y": "front", "z": "top"}
COLUMNS: Json = {
    "framewise_displacement": {
        "Description": f"Summed change of the six motion parameters since the last volume, at a radius of "
        f"{FD_RADIUS_MM:g} mm; 0 where a run starts",
        "Units": "mm",
    },
    **{
        f"trans_{axis}": {"Description": f"Shift of the head toward the {side}, from the first b0", "Units": "mm"}
        for axis, side in _AXES.items()
    },
    **{
        f"rot_{axis}": {"Description": f"Rotation vector about the grid's centre, along scanner {axis}", "Units": "rad"}
        for axis in _AXES
    },
    "dropped_slices": {"Description": "Slices that lost signal"},
    "replaced_slices": {"Description": "Those of them that were replaced by a prediction"},
    "intensity_gain": {"Description": "The factor applied to match runs and undo drift"},
    "original_file": {"Description": "The input series"},
    **{f"grad_{axis}": {"Description": f"The {axis} row of the output .bvec"} for axis in _AXES},
    "bval": {"Description": "b-value", "Units": "s/mm^2"},
}


def write_confounds(
    folder: Path, source: str, found: Alignment, gains: Array, run_numbers: Array, files: list[str]
) -> None:
    unknown, table = np.full(len(gains), np.nan), found.scan.gradients
    motion = (
        [unknown] * 7 if found.motion is None else [framewise_displacement(found.motion, run_numbers), *found.motion.T]
    )
    dropped = unknown if found.dropped is None else found.dropped.sum(axis=1)
    replaced = unknown if found.replaced is None else dropped * found.replaced
    values = [*motion, dropped, replaced, gains, [files[number] for number in run_numbers], *table.bvecs.T, table.bvals]
    write_columns(folder, f"{source}_desc-confounds_timeseries", dict(zip(COLUMNS, values, strict=True)), COLUMNS)
    if found.dropped is not None:
        slices = {f"slice_{number}": column.astype(int) for number, column in enumerate(found.dropped.T)}
        about = "1 where a slice lost signal. Rows are volumes; slices are counted along the output's slice axis."
        write_columns(folder, f"{source}_desc-outliers_timeseries", slices, {"Description": about})
