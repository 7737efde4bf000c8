"""Which scans topup and eddy can take."""

from collections.abc import Sequence

from dtidl_bids.core.frames import same_grid
from dtidl_bids.core.gradients import count_directions, join
from dtidl_bids.inputs.series import Input

# eddy predicts each volume from the others of its shell.
EDDY_MIN_DIRECTIONS = 15
EDDY_MAX_SHELLS = 5
EDDY_READOUT_RANGE = (0.01, 0.2)
FSL_B0_THRESHOLD = 100


def against_eddy(runs: Sequence[Input]) -> str:
    table = join([run.gradients for run in runs])
    fewest = min(count_directions(table.bvecs[shell]) for shell in table.shells())
    if fewest < EDDY_MIN_DIRECTIONS:
        return f"a shell has {fewest} directions, and eddy needs {EDDY_MIN_DIRECTIONS}"
    if len(table.shells()) > EDDY_MAX_SHELLS:
        return f"it has {len(table.shells())} shells, and eddy takes {EDDY_MAX_SHELLS}"
    if (~table.is_b0 & (table.bvals <= FSL_B0_THRESHOLD)).any():
        return f"eddy would count weighted volumes up to b = {FSL_B0_THRESHOLD} as b0"
    for run in runs:
        if run.encoding.polarity is None:
            return f"the sidecar of {run.path.name} lacks PhaseEncodingDirection"
        if not EDDY_READOUT_RANGE[0] <= (run.encoding.readout_time or 0) <= EDDY_READOUT_RANGE[1]:
            return f"the sidecar of {run.path.name} lacks a TotalReadoutTime of 0.01 to 0.2 s"
    return against_stacking(runs)


def against_stacking(images: Sequence[Input]) -> str:
    """FSL takes one 4D file, and resampling into it first would interpolate twice."""
    first = images[0]
    for image in images[1:]:
        if not same_grid(first.shape, first.affine, image.shape, image.affine):
            return f"{first.path.name} and {image.path.name} are on different grids"
        if image.encoding.slice_axis != first.encoding.slice_axis:
            return f"{first.path.name} and {image.path.name} are sliced differently"
    return ""
