"""Reading each run, and finding its brain roughly."""

from pathlib import Path

import numpy as np

from dtidl_bids.base.errors import BadFileError, DataError, blaming
from dtidl_bids.base.types import Array
from dtidl_bids.core.scan import Scan
from dtidl_bids.engine.graph import Key
from dtidl_bids.estimators.fit import volumes_for
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.inputs.series import Input
from dtidl_bids.preproc.mask import brain_mask
from dtidl_bids.stages.choice import Choice, Request
from dtidl_bids.stages.graph import ScanGraph
from dtidl_bids.stages.stage import Stage

# Each run as the stages so far have left it, before any resampling.
RUNS = Key[list[Scan]]("runs")


def choose(request: Request) -> list[Choice]:
    scan, settings = request.scan, request.settings
    try:
        for method in ["wlls"] if settings.stop_after == "preproc" else settings.estimator:
            volumes_for(method, scan.gradients)
    except DataError as error:
        table = scan.runs[0].bvec or scan.runs[0].path
        raise BadFileError(table if scan.gradients.is_b0.any() else table.with_suffix(".bval"), str(error)) from None
    return [Choice("read")]


def build(graph: ScanGraph, choice: Choice) -> None:
    graph[RUNS] = [raw(graph, run) for run in graph.scan.runs]


def raw(graph: ScanGraph, image: Input) -> Scan:
    return graph.step(graph.name_for(image, "read"), read, source=image)


def rough_mask(graph: ScanGraph, image: Input) -> Array:
    return graph.step(graph.name_for(image, "rough_mask"), find_brain, path=image.path, run=raw(graph, image))


def longest(scan: ScanFiles) -> Input:
    return max(scan.runs, key=lambda run: int((~run.gradients.is_b0).sum()))


def read(source: Input) -> Scan:
    scan = source.load()
    blank = np.flatnonzero(scan.data.max(axis=(0, 1, 2)) <= 0)
    if len(blank):
        raise BadFileError(source.path, f"volume {blank[0]} (counting from 0) holds no signal")
    return scan


def find_brain(path: Path, run: Scan) -> Array:
    with blaming(path):
        return brain_mask(run)


STAGE = Stage("reading", choose, build)
