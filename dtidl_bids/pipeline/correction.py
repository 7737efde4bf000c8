"""The steps from input files to a corrected scan. Each only unpacks its arguments and calls the numerics."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from dtidl_bids.bids.fieldmaps import HZ_PER_UNIT, FieldSource
from dtidl_bids.bids.inputs import Input
from dtidl_bids.core.errors import BadFileError, DataError, blaming
from dtidl_bids.core.frames import same_grid
from dtidl_bids.core.scan import Scan
from dtidl_bids.core.types import Array
from dtidl_bids.estimators.fit import fit
from dtidl_bids.pipeline.fsl import backend
from dtidl_bids.pipeline.fsl.programs import Programs
from dtidl_bids.preproc import alignment, bvec_check, fieldmap, intensity, opposed
from dtidl_bids.preproc.alignment import Alignment
from dtidl_bids.preproc.denoise import mppca
from dtidl_bids.preproc.field import Field, carry
from dtidl_bids.preproc.mask import brain_mask
from dtidl_bids.preproc.unring import unring


@dataclass(frozen=True, eq=False)
class Run:
    scan: Scan
    noise: Array | None = None


@dataclass(frozen=True, eq=False)
class MeasuredField:
    """On the first run's grid. `coefficients` are there if topup found the field at that run's own first b0."""

    hz: Array
    coefficients: backend.Coefficients | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Corrected:
    alignment: Alignment
    mask: Array
    gains: Array
    run_numbers: Array


def read(source: Input) -> Run:
    scan = source.load()
    blank = np.flatnonzero(scan.data.max(axis=(0, 1, 2)) <= 0)
    if len(blank):
        raise BadFileError(source.path, f"volume {blank[0]} (counting from 0) holds no signal")
    return Run(scan)


def rough_mask(source: Input, run: Run) -> Array:
    with blaming(source.path):
        return brain_mask(run.scan)


def check_bvecs(run: Run, mask: Array) -> bvec_check.Coherence:
    try:
        tensors = fit(run.scan, mask).tensor
    except DataError:
        return bvec_check.Coherence("cannot tell", np.eye(3))
    assert tensors is not None
    return bvec_check.check_coherence(tensors, mask, run.scan.voxel_sizes)


def denoise(run: Run, mask: Array, device: torch.device) -> Run:
    if run.scan.gradients.is_b0.all():
        return run
    data, noise = mppca(run.scan.data, device, mask)
    return Run(replace(run.scan, data=data), noise)


def remove_ringing(run: Run, device: torch.device) -> Run:
    data = unring(run.scan.data, run.scan.encoding.slice_axis, device)
    return Run(replace(run.scan, data=data.clip(0, out=data)))


def noise_map(run: Run) -> tuple[Array, Array] | None:
    return None if run.noise is None else (run.noise, run.scan.affine)


def _first_b0(scan: Scan) -> Scan:
    return scan.select(np.flatnonzero(scan.gradients.is_b0)[:1])


def field_from_opposed(images: list[Run], device: torch.device) -> tuple[Field, None]:
    return opposed.estimate_field([_first_b0(image.scan) for image in images], device), None


def field_by_topup(images: list[Run], programs: Programs) -> tuple[Field, backend.Coefficients]:
    return backend.topup([_first_b0(image.scan) for image in images], programs, torch.get_num_threads())


def field_from_map(source: FieldSource) -> tuple[Field, None]:
    *measured, magnitude = (image.load() for image in source.images)
    units = [image.metadata.get("Units") for image in source.images]
    anatomy, affine = magnitude.data[..., 0], measured[0].affine
    with blaming(source.images[0].path):
        if source.echo_gap is None:
            return fieldmap.from_hz(measured[0].data[..., 0] * HZ_PER_UNIT[str(units[0])], anatomy, affine), None
        phases = [fieldmap.to_radians(scan.data[..., 0], unit) for scan, unit in zip(measured, units, strict=False)]
        difference = phases[1] - phases[0] if source.kind == "phases" else phases[0]
        return fieldmap.from_phase(difference, source.echo_gap, anatomy, affine), None


def field_in_place(measured: tuple[Field, backend.Coefficients | None]) -> MeasuredField:
    return MeasuredField(measured[0].hz, measured[1])


def carry_field(
    measured: tuple[Field, object], first: Run, with_b0: Run, mask: Array, seed: int, device: torch.device
) -> MeasuredField:
    b0 = _first_b0(with_b0.scan)
    if not same_grid(b0.data.shape, b0.affine, first.scan.data.shape, first.scan.affine):
        placed = alignment.merge([first.scan.select(np.arange(1)), b0], device=device).scan
        b0 = replace(placed.select(np.arange(1, 2)), encoding=b0.encoding)
    hz, helps = carry(measured[0], b0, mask, seed, device)
    doubt = (
        "The field makes the b0 match the field map's own image less well: check its sign and PhaseEncodingDirection."
    )
    return MeasuredField(hz, notes=() if helps else (doubt,))


def _with_fixed_tables(runs: list[Run], checks: list[bvec_check.Coherence]) -> list[Scan]:
    """`checks` is empty unless the tables are to be fixed."""
    scans = [run.scan for run in runs]
    if not checks:
        return scans
    return [replace(s, gradients=s.gradients.rotated(c.correction)) for s, c in zip(scans, checks, strict=True)]


def _run_numbers(scans: list[Scan]) -> Array:
    return np.repeat(np.arange(len(scans)), [len(scan.gradients) for scan in scans])


def _finish(aligned: Alignment, scans: list[Scan], drift: bool) -> Corrected:
    mask, numbers = brain_mask(aligned.scan) & aligned.in_view, _run_numbers(scans)
    if not mask.any():
        raise DataError("its runs have no part of the brain in common")
    gains = intensity.gains(aligned.scan, numbers, mask, drift)
    for number in np.flatnonzero(gains != 1):
        aligned.scan.data[..., number] *= np.float32(gains[number])
    return Corrected(aligned, mask, gains, numbers)


def align_builtin(
    runs: list[Run],
    checks: list[bvec_check.Coherence],
    field: MeasuredField | None,
    drift: bool,
    mask: Array,
    seed: int,
    device: torch.device,
) -> Corrected:
    scans = _with_fixed_tables(runs, checks)
    return _finish(alignment.correct(scans, mask, field.hz if field else None, seed, device), scans, drift)


def as_given(run: Run, checks: list[bvec_check.Coherence], mask: Array) -> Corrected:
    """A single run that nothing has changed, whose first mask therefore stands."""
    scans = _with_fixed_tables([run], checks)
    return Corrected(alignment.merge(scans), mask, np.ones(len(run.scan.gradients)), _run_numbers(scans))


def merge(
    runs: list[Run],
    checks: list[bvec_check.Coherence],
    field: MeasuredField | None,
    drift: bool,
    topup_rows: list[int] | None,
    programs: Programs,
    device: torch.device,
) -> Corrected:
    scans = _with_fixed_tables(runs, checks)
    if field and field.coefficients and topup_rows:
        return _finish(backend.apply_topup(scans, topup_rows, field.coefficients, programs), scans, drift)
    return _finish(alignment.merge(scans, field.hz if field else None, device), scans, drift)


def align_eddy(
    runs: list[Run],
    checks: list[bvec_check.Coherence],
    field: MeasuredField | None,
    drift: bool,
    topup_rows: list[int] | None,
    programs: Programs,
    device: torch.device,
) -> Corrected:
    scans = _with_fixed_tables(runs, checks)
    # eddy needs the runs at one intensity, and a mask of the undistorted brain.
    stacked = _finish(alignment.merge(scans), scans, drift=False)
    mask = brain_mask(alignment.merge(scans, field.hz, device).scan) if field else stacked.mask
    encodings, rows = [scan.encoding for scan in scans], stacked.run_numbers
    given: backend.Coefficients | Array | None = field.hz if field else None
    if field and field.coefficients and topup_rows:
        given, encodings, rows = field.coefficients, field.coefficients.encodings, np.array(topup_rows)[rows]
    threads, gpu = torch.get_num_threads(), device.type == "cuda"
    result = _finish(
        backend.eddy(stacked.alignment.scan, mask, encodings, rows, given, programs, threads, gpu), scans, drift
    )
    return replace(result, gains=result.gains * stacked.gains)
