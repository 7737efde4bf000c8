"""Measuring the off-resonance field, and bringing it to the scan. It is undone together with the motion."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from dtidl_bids.base.errors import BadFileError, MissingProgramError, blaming
from dtidl_bids.base.types import Array, Json
from dtidl_bids.core.frames import same_grid
from dtidl_bids.core.scan import Scan
from dtidl_bids.derivatives.results import Results
from dtidl_bids.engine.graph import Key
from dtidl_bids.inputs import fieldmaps, grouping
from dtidl_bids.inputs.fieldmaps import HZ_PER_UNIT, FieldSource
from dtidl_bids.inputs.series import Input, readout_warnings
from dtidl_bids.preproc import alignment, fieldmap, opposed
from dtidl_bids.preproc.field import Field, carry
from dtidl_bids.preproc.motion import MIN_SLICES
from dtidl_bids.qc.metrics import Metrics
from dtidl_bids.reports.blocks import heading, picture
from dtidl_bids.reports.mosaic import Scale, mosaic
from dtidl_bids.stages.choice import ASKED, Choice, Request, settled
from dtidl_bids.stages.fsl import backend
from dtidl_bids.stages.fsl.programs import Programs
from dtidl_bids.stages.fsl.suitability import against_eddy, against_stacking
from dtidl_bids.stages.graph import ScanGraph
from dtidl_bids.stages.reading import raw, rough_mask
from dtidl_bids.stages.stage import Stage


@dataclass(frozen=True)
class FieldChoice(Choice):
    source: FieldSource | None = None


@dataclass(frozen=True, eq=False)
class MeasuredField:
    """On the first run's grid. `coefficients` are there if topup found the field at that run's own first b0."""

    hz: Array
    coefficients: backend.Coefficients | None = None
    doubts: tuple[str, ...] = ()


FIELD = Key[MeasuredField]("field")
# For each run, its row among topup's images; None if topup's files cannot serve.
TOPUP_ROWS = Key[list[int] | None]("topup rows")


def choose(request: Request) -> list[FieldChoice]:
    runs, found = request.scan.runs, fieldmaps.source_or_reason(request.scan.runs, request.images)
    choice = _method(request, found)
    source = found if choice.runs and isinstance(found, FieldSource) else None
    warnings = list(readout_warnings([*runs, *source.images]) if source else ())
    if not source and choice.requested == "auto":
        warnings.append(f"Susceptibility distortion is not corrected: {choice.reason}.")
    others = [image for image in request.images if image not in runs]
    if apart := [
        i.path.name for i in others if i.suffix == "dwi" and grouping.protocol(i) == grouping.protocol(runs[0])
    ]:
        warnings.append(
            f"Not merged with {', '.join(apart)}: they are distorted differently, and no one field fits all."
        )
    unused = {i.path.name: _why_unused(i, choice, source) for i in others if i in fieldmaps.linked(list(runs), [i])[0]}
    images = source.images if source else ()
    return [FieldChoice(choice.method, choice.reason, choice.requested, tuple(warnings), images, unused, source)]


def _method(request: Request, source: FieldSource | str) -> Choice:
    runs, settings, programs = request.scan.runs, request.settings, request.programs
    choice = settled(settings.sdc_method, settings)
    if choice and not choice.runs:
        return choice
    if choice and choice.method == "topup" and "topup" not in programs:
        raise MissingProgramError("--sdc-method topup: topup and applytopup are not on PATH or in $FSLDIR/bin")
    if isinstance(source, FieldSource) and min(runs[0].shape) < MIN_SLICES:
        source = f"{min(runs[0].shape)} slices are too few to fit a field to"
    if isinstance(source, str):
        if choice:
            raise BadFileError(runs[0].path, f"--sdc-method {choice.method} cannot run: {source}")
        return Choice("none", source)
    unsuited = against_stacking(source.images) if source.kind == "opposed" else "topup needs opposed phase encoding"
    if choice:
        if choice.method == "topup" and unsuited:
            raise BadFileError(runs[0].path, f"--sdc-method topup cannot run: {unsuited}")
        return Choice(choice.method, f"{ASKED}; from {source}", choice.requested)
    with_eddy = settings.hmc_model in ("auto", "eddy") and "eddy" in programs and not against_eddy(runs)
    return Choice("topup" if with_eddy and "topup" in programs and not unsuited else "builtin", f"from {source}")


def _why_unused(image: Input, choice: Choice, source: FieldSource | None) -> str:
    if source is None:
        return f"susceptibility correction is off: {choice.reason}"
    return (image.suffix == "epi" and fieldmaps.missing_key(image)) or f"the field comes from {source}"


def build(graph: ScanGraph, choice: FieldChoice) -> None:
    source, first = choice.source, graph.scan.runs[0]
    assert source is not None
    found: tuple[Field, backend.Coefficients | None]
    if source.kind != "opposed":
        found = graph.step("field", from_map, source=source)
    elif choice.method == "topup":
        found = graph.step(
            "topup", by_topup, images=[raw(graph, i) for i in source.images], programs=graph.machine.programs
        )
        graph[TOPUP_ROWS] = _topup_rows(graph.scan.runs, source.images)
    else:
        found = graph.step("field", from_opposed, images=[raw(graph, i) for i in source.images], device=graph.device)
    if source.images[0] is first:
        graph[FIELD] = graph.step("place_field", in_place, measured=found)
        return
    with_b0 = raw(graph, next(run for run in graph.scan.runs if run.gradients.is_b0.any()))
    run, mask, seed, device = raw(graph, first), rough_mask(graph, first), graph.seed, graph.device
    graph[FIELD] = graph.step(
        "place_field", carried, measured=found, first=run, with_b0=with_b0, mask=mask, seed=seed, device=device
    )


def _topup_rows(runs: Sequence[Input], images: Sequence[Input]) -> list[int] | None:
    """Each run's own image among topup's, or else one encoded alike."""
    first, rows = runs[0], []
    for run in runs:
        alike = [image for image in images if image.encoding == run.encoding]
        if not alike or not same_grid(run.shape, run.affine, first.shape, first.affine):
            return None
        rows.append(images.index(run if run in images else alike[0]))
    return rows


def _first_b0(scan: Scan) -> Scan:
    return scan.select(np.flatnonzero(scan.gradients.is_b0)[:1])


def from_opposed(images: list[Scan], device: torch.device) -> tuple[Field, None]:
    return opposed.estimate_field([_first_b0(image) for image in images], device), None


def by_topup(images: list[Scan], programs: Programs) -> tuple[Field, backend.Coefficients]:
    return backend.topup([_first_b0(image) for image in images], programs, torch.get_num_threads())


def from_map(source: FieldSource) -> tuple[Field, None]:
    *measured, magnitude = (image.load() for image in source.images)
    units = [image.metadata.get("Units") for image in source.images]
    anatomy, affine = magnitude.data[..., 0], measured[0].affine
    with blaming(source.images[0].path):
        if source.echo_gap is None:
            return fieldmap.from_hz(measured[0].data[..., 0] * HZ_PER_UNIT[str(units[0])], anatomy, affine), None
        phases = [fieldmap.to_radians(scan.data[..., 0], unit) for scan, unit in zip(measured, units, strict=False)]
        difference = phases[1] - phases[0] if source.kind == "phases" else phases[0]
        return fieldmap.from_phase(difference, source.echo_gap, anatomy, affine), None


def in_place(measured: tuple[Field, backend.Coefficients | None]) -> MeasuredField:
    return MeasuredField(measured[0].hz, measured[1])


def carried(
    measured: tuple[Field, object], first: Scan, with_b0: Scan, mask: Array, seed: int, device: torch.device
) -> MeasuredField:
    b0 = _first_b0(with_b0)
    if not same_grid(b0.data.shape, b0.affine, first.data.shape, first.affine):
        placed = alignment.merge([first.select(np.arange(1)), b0], device=device).scan
        b0 = replace(placed.select(np.arange(1, 2)), encoding=b0.encoding)
    hz, helps = carry(measured[0], b0, mask, seed, device)
    doubt = (
        "The field makes the b0 match the field map's own image less well: check its sign and PhaseEncodingDirection."
    )
    return MeasuredField(hz, doubts=() if helps else (doubt,))


def methods(entry: Json, metrics: Metrics) -> str:
    if entry["Method"] == "none":
        return "Susceptibility distortion was not corrected here."
    how = "a gradient-echo field map"
    if "from opposed phase encoding" in entry["Reason"]:
        fit = "FSL's topup, from" if entry["Method"] == "topup" else "a spline field fitted to"
        how = f"{fit} opposed phase encoding [andersson2003]"
    return f"Susceptibility distortion was corrected with {how}."


def report(results: Results) -> Iterator[Json]:
    if (hz := results.volume("desc-preproc_fieldmap")) is not None:
        reach = max(float(np.percentile(np.abs(hz[results.mask]), 99.5)), 1.0)
        scale = Scale(-reach, reach, "Hz", "RdBu_r")
        yield heading("Susceptibility")
        yield picture("The b0, low in the brain", results.figure("susceptibility"))
        yield picture("The field", mosaic(np.where(results.mask, hz, np.nan), results.mask, results.voxel_sizes, scale))


STAGE = Stage("susceptibility", choose, build, methods, report)
