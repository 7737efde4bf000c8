"""The off-resonance field of each run. It is undone together with the motion."""

from collections.abc import Iterator

import numpy as np

from dtidl_bids.base.types import Json
from dtidl_bids.derivatives.results import Results
from dtidl_bids.qc.metrics import Metrics
from dtidl_bids.reports.blocks import heading, picture
from dtidl_bids.reports.mosaic import Scale, mosaic
from dtidl_bids.stages.stage import Stage
from dtidl_bids.stages.susceptibility.planning import choose
from dtidl_bids.stages.susceptibility.steps import NAME, build


def methods(entry: Json, metrics: Metrics) -> str:
    if entry["Method"] == "none":
        return "Susceptibility distortion was not corrected here."
    how = "a gradient-echo field map"
    if entry["Method"] == "anat":
        how = "a spline field along the phase axis, fitted to the T1-weighted image"
    if "from opposed phase encoding" in entry["Reason"]:
        fit = "FSL's topup, from" if entry["Method"] == "topup" else "a spline field fitted to"
        how = f"{fit} opposed phase encoding [andersson2003]"
    return f"Susceptibility distortion was corrected with {how}."


def report(results: Results) -> Iterator[Json]:
    if (hz := results.volume("desc-preproc_fieldmap")) is not None:
        reach = max(float(np.percentile(np.abs(hz[results.mask]), 99.5)), 1.0)
        known = "fieldmap_hz_mean" in results.record.metrics
        scale = Scale(-reach, reach, "Hz" if known else "Hz, of unknown sign or scale", "RdBu_r")
        yield heading("Susceptibility")
        yield picture("The b0, low in the brain", results.figure("susceptibility"))
        yield picture("The field", mosaic(np.where(results.mask, hz, np.nan), results.mask, results.voxel_sizes, scale))


STAGE = Stage(NAME, choose, build, methods, report)
