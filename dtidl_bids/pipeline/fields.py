"""The steps that measure the susceptibility field and bring it to the scan."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from dtidl_bids.bids.fieldmaps import HZ_PER_UNIT, FieldSource
from dtidl_bids.core.errors import blaming
from dtidl_bids.core.frames import same_grid
from dtidl_bids.core.scan import Scan
from dtidl_bids.core.types import Array
from dtidl_bids.pipeline.fsl import backend
from dtidl_bids.pipeline.fsl.programs import Programs
from dtidl_bids.pipeline.runs import Run
from dtidl_bids.preproc import alignment, fieldmap, opposed
from dtidl_bids.preproc.field import Field, carry


@dataclass(frozen=True, eq=False)
class MeasuredField:
    """On the first run's grid. `coefficients` are there if topup found the field at that run's own first b0."""

    hz: Array
    coefficients: backend.Coefficients | None = None
    notes: tuple[str, ...] = ()


def _first_b0(scan: Scan) -> Scan:
    return scan.select(np.flatnonzero(scan.gradients.is_b0)[:1])


def from_opposed(images: list[Run], device: torch.device) -> tuple[Field, None]:
    return opposed.estimate_field([_first_b0(image.scan) for image in images], device), None


def by_topup(images: list[Run], programs: Programs) -> tuple[Field, backend.Coefficients]:
    return backend.topup([_first_b0(image.scan) for image in images], programs, torch.get_num_threads())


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
