"""Head motion, eddy currents and dropouts, undone with the field in one resampling."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from dtidl_bids.base.errors import BadFileError, MissingProgramError
from dtidl_bids.base.types import Array, Json
from dtidl_bids.compute.device import CPU
from dtidl_bids.derivatives.results import Results
from dtidl_bids.engine.gpu import Lent
from dtidl_bids.inputs.fieldmaps import FieldSource, find_sources
from dtidl_bids.inputs.grouping import warped_alike
from dtidl_bids.inputs.series import readout_warnings
from dtidl_bids.preproc import alignment
from dtidl_bids.preproc.motion import MIN_SLICES
from dtidl_bids.qc.metrics import Metrics
from dtidl_bids.reports.blocks import heading, picture
from dtidl_bids.reports.plots import motion_plot
from dtidl_bids.stages.choice import Choice, Request, settled
from dtidl_bids.stages.fsl import backend
from dtidl_bids.stages.fsl.programs import Programs
from dtidl_bids.stages.fsl.suitability import against_eddy
from dtidl_bids.stages.graph import ScanGraph
from dtidl_bids.stages.reading import rough_mask
from dtidl_bids.stages.series import CORRECTED, Corrected, Parts
from dtidl_bids.stages.stage import Stage

# A guess on the safe side, beside the step's own: eddy holds the series, its splines, predictions and derivatives.
EDDY_COPIES = 6
HOW = {
    "eddy": "with FSL's eddy [andersson2016], replacing outlier slices",
    "builtin": "by registration within each shell and one cubic resampling",
}


def choose(request: Request) -> list[Choice]:
    choice = _method(request)
    if choice.method != "eddy":
        return [choice]
    return [replace(choice, warnings=readout_warnings(request.scan.runs), series_copies=EDDY_COPIES)]


def _method(request: Request) -> Choice:
    runs, settings, programs = request.scan.runs, request.settings, request.programs
    slices = min(min(run.shape) for run in runs)
    thin = f"{slices} slices are too few to register (it takes {MIN_SLICES})" if slices < MIN_SLICES else ""
    fields = {source for source in find_sources(runs, request.images).values() if isinstance(source, FieldSource)}
    several = {"none": 0, "anat": len(warped_alike(list(runs)))}.get(settings.sdc_method, len(fields)) > 1
    unsuited = thin or against_eddy(runs) or ("its runs have different fields, and eddy takes one" if several else "")
    if choice := settled(settings.hmc_model, request):
        if choice.method == "eddy" and "eddy" not in programs:
            raise MissingProgramError("--hmc-model eddy: no eddy program is on PATH or in $FSLDIR/bin")
        if obstacle := {"eddy": unsuited, "builtin": thin}.get(choice.method):
            raise BadFileError(runs[0].path, f"--hmc-model {choice.method} cannot run: {obstacle}")
        return choice
    if thin:
        return Choice("none", thin)
    if "eddy" not in programs:
        return Choice("builtin", "FSL's eddy is not installed")
    if unsuited:
        return Choice("builtin", f"the scan does not suit eddy: {unsuited}")
    return Choice("eddy", "FSL is installed and the scan suits eddy")


def build(graph: ScanGraph, choice: Choice) -> None:
    parts, device = Parts.of(graph), graph.device
    if choice.method == "eddy":
        programs = graph.machine.programs
        # eddy's CPU build must not keep other steps from the GPU for an hour.
        gpu = Lent(device if programs.eddy_gpu else CPU)
        graph[CORRECTED] = graph.step("eddy", by_eddy, parts=parts, programs=programs, gpu=gpu)
    else:
        mask = rough_mask(graph, graph.scan.runs[0])
        graph[CORRECTED] = graph.step("align", align, parts=parts, mask=mask, seed=graph.seed, device=device)


def align(parts: Parts, mask: Array, seed: int, device: torch.device) -> Corrected:
    return parts.finish(alignment.correct(parts.scans, mask, parts.hz, seed, device))


def by_eddy(parts: Parts, programs: Programs, gpu: Lent) -> Corrected:
    scans, hz, topup = parts.scans, parts.hz[0] if parts.hz else None, parts.coefficients
    # eddy needs the runs at one intensity, and a mask of the undistorted brain.
    stacked = parts._replace(drift=False).finish(alignment.merge(scans))
    mask = stacked.mask if hz is None else parts.brain(alignment.merge(scans, hz).scan)
    encodings, rows = [scan.encoding for scan in scans], stacked.run_numbers
    if topup:
        encodings, rows = topup.encodings, np.array(parts.topup_rows)[rows]
    threads = torch.get_num_threads()
    aligned = backend.eddy(stacked.scan, mask, encodings, rows, topup or hz, programs, threads, gpu.device)
    result = parts.finish(aligned)
    return replace(result, gains=result.gains * stacked.gains)


def methods(entry: Json, metrics: Metrics) -> str:
    if entry["Method"] not in HOW:
        return ""
    text = (
        f"Head motion and eddy currents were corrected {HOW[entry['Method']]}, and the b-vectors were rotated to match."
    )
    if replaced := metrics.get("dropped_slices", 0) - metrics.get("unreplaced_slices", 0):
        text += f" Slices that lost signal ({replaced:.0f}) were replaced by a prediction from other directions."
    return text


def report(results: Results) -> Iterator[Json]:
    if not (outliers := results.table("desc-outliers_timeseries.tsv")):
        return
    table = results.table("desc-confounds_timeseries.tsv")
    parameters = np.array([table[f"{kind}_{axis}"] for kind in ("trans", "rot") for axis in "xyz"], dtype=float).T
    files, dropped = table["original_file"], np.array(list(outliers.values()), dtype=int).T > 0
    starts = np.flatnonzero(files[1:] != files[:-1]) + 1
    yield heading("Head motion and dropouts")
    yield picture(
        "From the first b0. FD is framewise displacement. Shifts along the phase axis may include eddy currents.",
        motion_plot(parameters, table["framewise_displacement"].astype(float), starts, dropped),
    )
    yield picture("The spread among a shell's volumes. Misalignment shows as a bright rim.", results.figure("motion"))


STAGE = Stage("motion and eddy currents", choose, build, methods, report)
