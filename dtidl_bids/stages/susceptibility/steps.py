"""Measuring a field, judging it, and bringing it to the scan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from dtidl_bids.base.errors import BadFileError, blaming
from dtidl_bids.base.types import Array, Json
from dtidl_bids.core.encoding import Encoding
from dtidl_bids.core.frames import same_grid
from dtidl_bids.core.scan import Scan
from dtidl_bids.derivatives.images import write_volume
from dtidl_bids.derivatives.sidecars import sources
from dtidl_bids.engine.graph import Key
from dtidl_bids.inputs.anatomy import Anatomy
from dtidl_bids.inputs.fieldmaps import HZ_PER_UNIT, FieldSource
from dtidl_bids.inputs.grouping import has_both_contrasts
from dtidl_bids.inputs.names import stem
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.inputs.series import POLARITY, READOUT, Input
from dtidl_bids.inputs.text import to_number
from dtidl_bids.preproc import alignment, fieldmap, opposed
from dtidl_bids.preproc.field import Field, carry
from dtidl_bids.stages.choice import Choice
from dtidl_bids.stages.fsl import backend
from dtidl_bids.stages.fsl.programs import Programs
from dtidl_bids.stages.graph import Output, ScanGraph, staging_folder
from dtidl_bids.stages.reading import raw, rough_mask
from dtidl_bids.stages.susceptibility import from_t1w
from dtidl_bids.stages.susceptibility.planning import FieldChoice

NAME = "susceptibility"
# A field's standard deviation over the head at 3 T. Real opposed pairs give 14 to 21 Hz; pairs that were encoded alike
# give under 2, or up to 6 where the head or the slices were turned between them.
NO_FIELD_HZ, WEAK_FIELD_HZ = 2.5, 6.5
# Real pairs agree by 0.93 or more; with the wrong axis, or a weighted image for a b0, by 0.76 or less.
MIN_AGREEMENT = 0.82

Measured = tuple[Field, backend.Coefficients | None]


@dataclass(frozen=True, eq=False)
class PlacedField:
    """On the first run's grid, with no `hz` if the images turned out to show none.

    `coefficients` are there if topup found the field at that run's own first b0.
    """

    hz: Array | None
    unwarped: Scan
    coefficients: backend.Coefficients | None = None
    doubts: tuple[str, ...] = ()


# By the run's place in the scan.
FIELDS = Key[dict[int, PlacedField]]("fields")
# For each run, its row among topup's images; None if topup's files cannot serve.
TOPUP_ROWS = Key[list[int] | None]("topup rows")


def build(graph: ScanGraph, choice: FieldChoice) -> None:
    scan, earlier, seed, device = graph.scan, graph.get(FIELDS) or {}, graph.seed, graph.device
    ending = f"_{scan.runs.index(choice.serves[0]) + 1}" if earlier else ""
    field = _measured(graph, choice, choice.source, ending) if choice.source else _inferred(graph, choice, ending)
    if earlier:
        mask, first = rough_mask(graph, scan.runs[0]), earlier[0].unwarped
        field = graph.step(f"move_field{ending}", move, field=field, first=first, mask=mask, seed=seed, device=device)
    graph[FIELDS] = earlier | {scan.runs.index(run): field for run in choice.serves}
    graph.revise(graph.output(f"field{ending}", write, scan=scan, choice=choice, field=field))


def _measured(graph: ScanGraph, choice: FieldChoice, source: FieldSource, ending: str) -> PlacedField:
    scan, own, seed, device = graph.scan, choice.serves[0], graph.seed, graph.device
    images = [raw(graph, image) for image in source.images] if source.kind == "opposed" else []
    found: Measured
    if not images:
        found = graph.step(f"field{ending}", from_map, source=source)
    elif choice.method == "topup":
        found = graph.step(f"topup{ending}", by_topup, images=images, programs=graph.machine.programs)
        graph[TOPUP_ROWS] = _topup_rows(scan.runs, source.images) if choice.serves == scan.runs else None
    else:
        found = graph.step(f"field{ending}", from_opposed, images=images, device=device)
    with_b0 = next(run for run in (*choice.serves, *scan.runs) if run.gradients.is_b0.any())
    runs, mask = (raw(graph, own), raw(graph, with_b0)), rough_mask(graph, own)
    return graph.step(
        f"place_field{ending}", place, found=found, choice=choice, runs=runs, mask=mask, seed=seed, device=device
    )


def _inferred(graph: ScanGraph, choice: FieldChoice, ending: str) -> PlacedField:
    count = next(n for n in range(1, len(choice.serves) + 1) if has_both_contrasts(choice.serves[:n]))
    runs, mask = [raw(graph, run) for run in choice.serves[:count]], rough_mask(graph, choice.serves[0])
    return graph.step(f"field{ending}", by_t1w, runs=runs, mask=mask, anatomy=graph.scan.anatomy, device=graph.device)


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


def by_t1w(runs: list[Scan], mask: Array, anatomy: Anatomy, device: torch.device) -> PlacedField:
    hz, b0 = from_t1w.estimate_field(runs, mask, anatomy, device)
    return PlacedField(hz, alignment.merge([b0], hz, device).scan)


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


def place(
    found: Measured, choice: FieldChoice, runs: tuple[Scan, Scan], mask: Array, seed: int, device: torch.device
) -> PlacedField:
    """At the first of `runs`, by the b0 of the second, which as a rule is the same."""
    (field, coefficients), first, b0 = found, runs[0], _first_b0(runs[1])
    if not same_grid(b0.data.shape, b0.affine, first.data.shape, first.affine):
        placed = alignment.merge([first.select(np.arange(1)), b0], device=device).scan
        b0 = replace(placed.select(np.arange(1, 2)), encoding=b0.encoding)
    assert choice.source is not None
    usable, doubts = _judge_pair(field, choice) if choice.source.kind == "opposed" else (True, ())
    if not usable:
        return PlacedField(None, b0, doubts=doubts)
    hz = field.hz
    if choice.images[0] is not choice.serves[0]:
        # Labels tell that a pair is opposed, but not which of the two this run is like.
        signs = (1, -1) if choice.guessed and choice.serves[0] not in choice.images else (1,)
        tried = [carry(replace(field, hz=sign * field.hz), b0, mask, seed, device) for sign in signs]
        (hz, gain), coefficients = max(tried, key=lambda carried: carried[1]), None
        if gain < 0:
            doubts += (
                f"The field from {choice.images[0].path.name} makes the b0 match that file's own image less well: "
                "check its sign, PhaseEncodingDirection, and that both were taken at one shim.",
            )
    return PlacedField(hz, alignment.merge([b0], hz, device).scan, coefficients, doubts)


def _judge_pair(field: Field, choice: FieldChoice) -> tuple[bool, tuple[str, ...]]:
    """Whether the images show a field at all, and what speaks against it."""
    tesla = to_number(choice.images[0].metadata.get("MagneticFieldStrength")) or 3.0
    spread, names = field.spread() * 3 / min(tesla, 3.0), " and ".join(image.path.name for image in choice.images)
    if field.agreement < MIN_AGREEMENT:
        doubt = f"{names} still differ once unwarped (their detail correlates by {field.agreement:.2f})"
        if choice.guessed:
            return _refuse(choice, f"{doubt}, though their labels or links suggest that they are opposed")
        return True, (f"{doubt}: check that they are b0 images, and the axis of their PhaseEncodingDirection.",)
    if spread < NO_FIELD_HZ:
        witness = "labels or links suggest" if choice.guessed else "PhaseEncodingDirection says"
        return _refuse(choice, f"{names} are distorted alike, though their {witness} that they are opposed")
    doubt = f"The field from {names} varies by only {field.spread():.1f} Hz, which is little for a head"
    return True, (f"{doubt}: check that their PhaseEncodingDirection is truly opposed.",) * (spread < WEAK_FIELD_HZ)


def _refuse(choice: FieldChoice, cause: str) -> tuple[bool, tuple[str, ...]]:
    if choice.requested != "auto":
        raise BadFileError(choice.serves[0].path, f"--sdc-method {choice.method} cannot run: {cause}")
    return False, (f"{cause}. No field can be had from them, and the distortion stays.",)


def move(field: PlacedField, first: Scan, mask: Array, seed: int, device: torch.device) -> PlacedField:
    """A later run's field, to where the head lay in the first."""
    if field.hz is None:
        return field
    own = Field(field.hz, field.unwarped.data[..., 0], field.unwarped.affine)
    hz, _ = carry(own, replace(first, encoding=Encoding()), mask, seed, device)
    return PlacedField(hz, first, doubts=field.doubts)


def write(scan: ScanFiles, choice: FieldChoice, field: PlacedField) -> Output:
    if field.hz is None:
        entry = Choice("none", "the images turned out not to be opposed").entry(NAME)
        return Output(doubts=list(field.doubts), entry=entry)
    name = scan.name if choice.serves[0].path == scan.runs[0].path else stem(choice.serves[0].output_entities)
    about: Json = {"Description": "Off-resonance over the corrected head", "Units": "Hz"}
    about |= {"Sources": sources([*choice.serves, *choice.images]), "Plan": [choice.entry(NAME)]}
    about["Sources"] += [scan.anatomy.t1.source] if scan.anatomy.t1 and not choice.source else []
    about |= {"SignKnown": False} if choice.unknown(POLARITY) else {}
    about |= {"AssumedReadoutTime": choice.serves[0].encoding.readout_time} if choice.unknown(READOUT) else {}
    write_volume(staging_folder(), f"{name}_desc-preproc_fieldmap", field.hz, field.unwarped.affine, about)
    return Output(doubts=list(field.doubts), entry=choice.entry(NAME))
