"""MP-PCA, run by run, since each has its own noise and head position."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch

from dtidl_bids.base.types import Array, Json
from dtidl_bids.core.scan import Scan
from dtidl_bids.derivatives.images import write_volume
from dtidl_bids.derivatives.names import map_name
from dtidl_bids.derivatives.results import Results
from dtidl_bids.derivatives.sidecars import sources
from dtidl_bids.inputs.names import stem
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.preproc.denoise import mppca
from dtidl_bids.reports.blocks import heading, picture
from dtidl_bids.reports.comparisons import Look, before_and_after
from dtidl_bids.stages.choice import Choice, Request, settled
from dtidl_bids.stages.graph import Output, ScanGraph, save_picture, staging_folder
from dtidl_bids.stages.reading import RUNS, rough_mask
from dtidl_bids.stages.stage import Stage

# Measured: see docs/benchmarks.md.
MIN_VOLUMES = 40


class Denoised(NamedTuple):
    run: Scan
    noise: Array | None


def choose(request: Request) -> list[Choice]:
    volumes = min(len(run.gradients) for run in request.scan.runs if not run.gradients.is_b0.all())
    if choice := settled(request.settings.denoise_method, request):
        return [choice]
    if volumes < MIN_VOLUMES:
        return [Choice("none", f"on {volumes} volumes MP-PCA lowers white-matter FA; it starts at {MIN_VOLUMES}")]
    return [Choice("mppca", f"{volumes} volumes are enough to tell noise from signal")]


def build(graph: ScanGraph, choice: Choice) -> None:
    scan, before = graph.scan, graph[RUNS]
    after = [
        graph.step(
            graph.name_for(image, "denoise"), denoise, run=run, mask=rough_mask(graph, image), device=graph.device
        )
        for image, run in zip(scan.runs, before, strict=True)
    ]
    graph[RUNS] = [denoised.run for denoised in after]
    graph.output("denoising", write, scan=scan, first=before[0], denoised=after, mask=rough_mask(graph, scan.runs[0]))


def denoise(run: Scan, mask: Array, device: torch.device) -> Denoised:
    if run.gradients.is_b0.all():
        return Denoised(run, None)
    data, noise = mppca(run.data, device, mask)
    return Denoised(replace(run, data=data), noise)


def write(scan: ScanFiles, first: Scan, denoised: list[Denoised], mask: Array) -> Output:
    about = {
        "Description": "Standard deviation of the noise, before any resampling",
        "Model": {"Description": "MP-PCA"},
    }
    for image, (run, noise) in zip(scan.runs, denoised, strict=True):
        if noise is not None:
            name = map_name(scan.name if len(scan.runs) == 1 else stem(image.output_entities), "noise", None, "mppca")
            write_volume(staging_folder(), name, noise, run.affine, about | {"Sources": sources([image])})
    old, new = Look.of(first, mask), Look.of(denoised[0].run, mask)
    save_picture(scan, "denoising", before_and_after(old.weighted, new.weighted, old.aspect))
    return Output()


def report(results: Results) -> Iterator[Json]:
    if figure := results.figure("denoising"):
        yield heading("Denoising")
        yield picture("On a weighted volume. What is removed should show no anatomy.", figure)


STAGE = Stage("denoising", choose, build, {"mppca": "Each run was denoised by MP-PCA [veraart2016]."}, report)
