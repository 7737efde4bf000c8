"""The steps that join runs into one corrected scan."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from dtidl_bids.core.errors import DataError
from dtidl_bids.core.scan import Scan, run_numbers
from dtidl_bids.core.types import Array
from dtidl_bids.pipeline.fields import MeasuredField
from dtidl_bids.pipeline.fsl import backend
from dtidl_bids.pipeline.fsl.programs import Programs
from dtidl_bids.pipeline.runs import Run
from dtidl_bids.preproc import alignment, bvec_check, intensity
from dtidl_bids.preproc.alignment import Alignment
from dtidl_bids.preproc.mask import brain_mask


@dataclass(frozen=True, eq=False)
class Corrected:
    alignment: Alignment
    mask: Array
    gains: Array
    run_numbers: Array


def _with_fixed_tables(runs: list[Run], checks: list[bvec_check.Coherence]) -> list[Scan]:
    """`checks` is empty unless the tables are to be fixed."""
    scans = [run.scan for run in runs]
    if not checks:
        return scans
    return [replace(s, gradients=s.gradients.rotated(c.correction)) for s, c in zip(scans, checks, strict=True)]


def _finish(aligned: Alignment, scans: list[Scan], drift: bool) -> Corrected:
    mask, numbers = brain_mask(aligned.scan) & aligned.in_view, run_numbers(scans)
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
    return Corrected(alignment.merge(scans), mask, np.ones(len(run.scan.gradients)), run_numbers(scans))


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
