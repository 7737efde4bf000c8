"""Removing Gibbs ringing, run by run."""

from collections.abc import Iterator
from dataclasses import replace

import torch

from dtidl_bids.base.types import Array, Json
from dtidl_bids.core.scan import Scan
from dtidl_bids.derivatives.results import Results
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.preproc.unring import unring
from dtidl_bids.reports.blocks import heading, picture
from dtidl_bids.reports.comparisons import Look, before_and_after
from dtidl_bids.stages.choice import Choice, Request, settled
from dtidl_bids.stages.graph import Output, ScanGraph, save_picture
from dtidl_bids.stages.reading import RUNS, rough_mask
from dtidl_bids.stages.stage import Stage

# Measured: see docs/benchmarks.md.
MAX_VOXEL_MM = 2.6
METHODS = {"kellner": "Gibbs ringing was removed by local sub-voxel shifts [kellner2016]."}


def choose(request: Request) -> list[Choice]:
    if choice := settled(request.settings.unringing_method, request):
        return [choice]
    for run in request.scan.runs:
        if (size := run.voxel_sizes[list(run.encoding.in_plane_axes)].min()) > MAX_VOXEL_MM:
            return [Choice("none", f"at {size:.3g} mm in plane it lowers white-matter FA by 5 to 8%")]
        acquired, stored = run.number("AcquisitionMatrixPE"), run.number("ReconMatrixPE")
        if acquired and stored and stored >= 1.5 * acquired and (run.number("PercentPhaseFOV") or 100) >= 100:
            return [
                Choice("none", f"the scanner interpolated {acquired:g} lines to {stored:g}, which widens the rings")
            ]
    return [Choice("kellner", "the images are stored at about the acquired resolution")]


def build(graph: ScanGraph, choice: Choice) -> None:
    scan, before = graph.scan, graph[RUNS]
    graph[RUNS] = [
        graph.step(graph.name_for(image, "unring"), remove_ringing, run=run, device=graph.device)
        for image, run in zip(scan.runs, before, strict=True)
    ]
    graph.output(
        "unringing", draw, scan=scan, before=before[0], after=graph[RUNS][0], mask=rough_mask(graph, scan.runs[0])
    )


def remove_ringing(run: Scan, device: torch.device) -> Scan:
    data = unring(run.data, run.encoding.slice_axis, device)
    return replace(run, data=data.clip(0, out=data))


def draw(scan: ScanFiles, before: Scan, after: Scan, mask: Array) -> Output:
    old, new = Look.of(before, mask), Look.of(after, mask)
    save_picture(scan, "unringing", before_and_after(old.b0, new.b0, old.aspect))
    return Output()


def report(results: Results) -> Iterator[Json]:
    if figure := results.figure("unringing"):
        yield heading("Unringing")
        yield picture("On the b0. What is removed should lie along sharp edges.", figure)


STAGE = Stage("unringing", choose, build, METHODS, report)
