"""Reading each run, holding its voxels against its table, and finding its brain roughly."""

from pathlib import Path

import numpy as np

from dtidl_bids.base.errors import BadFileError, DataError, blaming
from dtidl_bids.base.types import Array
from dtidl_bids.core.scan import Scan
from dtidl_bids.engine.graph import Key
from dtidl_bids.estimators.fit import volumes_for
from dtidl_bids.inputs.fieldmaps import SPIN_ECHO_SUFFIXES
from dtidl_bids.inputs.masks import Mask
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.inputs.series import Input
from dtidl_bids.preproc.consistency import check_volumes
from dtidl_bids.preproc.findings import Checked
from dtidl_bids.preproc.mask import brain_mask
from dtidl_bids.preproc.stored_values import check_values
from dtidl_bids.stages.choice import Choice, Request, settled
from dtidl_bids.stages.graph import Output, ScanGraph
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
    return [Choice("read", warnings=_twice_corrected(request))]


def _twice_corrected(request: Request) -> tuple[str, ...]:
    settings, run = request.settings, next((run for run in request.scan.runs if run.sign_of_processing), None)
    asked = (settings.denoise_method, settings.unringing_method, settings.sdc_method, settings.hmc_model)
    if not run or all((choice := settled(method, request)) and not choice.runs for method in asked):
        return ()
    return (
        f"{run.path.name} looks preprocessed already ({run.sign_of_processing}). If it is, give --skip-preprocessing: "
        "correcting it twice blurs it.",
    )


def build(graph: ScanGraph, choice: Choice) -> None:
    graph[RUNS] = [raw(graph, run) for run in graph.scan.runs]
    images = [image for image in graph.images if image.suffix in SPIN_ECHO_SUFFIXES]
    found = {image.path.name: (_checked(graph, image).notes, _checked(graph, image).doubts) for image in images}
    graph.output("findings", tell, found=found)


def _checked(graph: ScanGraph, image: Input) -> Checked:
    return graph.step(graph.name_for(image, "read"), read, source=image)


def raw(graph: ScanGraph, image: Input) -> Scan:
    return _checked(graph, image).scan


def rough_mask(graph: ScanGraph, image: Input) -> Array:
    name, given = graph.name_for(image, "rough_mask"), graph.scan.anatomy.brain
    if given and given.on_scan:
        return graph.step(name, mask_on, mask=given, shape=image.shape, affine=image.affine)
    return graph.step(name, find_brain, path=image.path, run=raw(graph, image))


def longest(scan: ScanFiles) -> Input:
    return max(scan.runs, key=lambda run: int((~run.gradients.is_b0).sum()))


def read(source: Input) -> Checked:
    scan, numbers = source.load(), source.volume_numbers
    if len(blank := np.flatnonzero(scan.data.max(axis=(0, 1, 2)) <= 0)):
        raise BadFileError(source.path, f"volume {numbers[blank[0]]} (counting from 0) holds no signal")
    with blaming(source.path):
        values = check_values(scan, numbers, *source.scaling)
        volumes = check_volumes(values.scan, numbers)
    return Checked(volumes.scan, values.notes + volumes.notes, values.doubts + volumes.doubts)


def tell(found: dict[str, tuple[tuple[str, ...], tuple[str, ...]]]) -> Output:
    notes, doubts = ([f"In {name}, {words}." for name, said in found.items() for words in said[n]] for n in (0, 1))
    return Output(notes, doubts)


def find_brain(path: Path, run: Scan) -> Array:
    with blaming(path):
        return brain_mask(run)


def mask_on(mask: Mask, shape: tuple[int, ...], affine: Array) -> Array:
    found = mask.load().on_grid(shape, affine) >= 0.5
    if not found.any():
        raise BadFileError(mask.file.path, "it is empty, or lies outside the scan")
    return found


STAGE = Stage("reading", choose, build)
