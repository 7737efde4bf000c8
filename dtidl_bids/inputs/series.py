"""What the header, table and sidecars say of one input image, and loading it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dtidl_bids.base.errors import BadFileError, MissingFileError, blaming
from dtidl_bids.base.types import Array, Json
from dtidl_bids.core.encoding import Encoding
from dtidl_bids.core.frames import Reorientation, array_to_scanner, file_to_array, voxel_sizes
from dtidl_bids.core.gradients import Gradients, unit_table
from dtidl_bids.core.scan import Scan
from dtidl_bids.inputs import images, provenance, tables
from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.names import Entities, Name, inherited
from dtidl_bids.inputs.text import to_number
from dtidl_bids.preproc import directionless

# Checked on reading, so that a bad one fails its own file and nothing else.
PLANNING_NUMBERS = ("EchoTime", "EchoTime1", "EchoTime2", "AcquisitionMatrixPE", "ReconMatrixPE", "PercentPhaseFOV")
POLARITY, READOUT = "PhaseEncodingDirection", "TotalReadoutTime"


@dataclass(frozen=True, eq=False)
class Input:
    """Geometry, gradients and encoding are those of the image once it is stored LAS."""

    path: Path
    relative: str
    metadata: Json
    shape: tuple[int, ...]
    affine: Array
    gradients: Gradients
    encoding: Encoding
    # Takes vectors from the .bvec file's axes to array axes.
    from_file_axes: Array
    readout_key: str | None = None
    bvec: Path | None = None
    # The volumes of the file that `gradients` is of, if not all.
    volumes: tuple[int, ...] | None = None
    notes: tuple[str, ...] = ()
    # Notes that call for a look at the scan.
    doubts: tuple[str, ...] = ()
    scaling: tuple[float, float] = (1.0, 0.0)
    # Which of POLARITY and READOUT its sidecar lacks, though `encoding` has a value for them.
    assumed: tuple[str, ...] = ()
    # The pipeline that is known to have corrected it; or else what suggests that one has.
    corrected_by: str = ""
    sign_of_processing: str = ""

    @property
    def entities(self) -> Entities:
        return Name.of(self.path).entities

    @property
    def output_entities(self) -> Entities:
        """Without those that describe the input file and not the scan."""
        return {key: value for key, value in self.entities.items() if key not in ("part", "desc")}

    @property
    def suffix(self) -> str:
        return Name.of(self.path).suffix

    @property
    def voxel_sizes(self) -> Array:
        return voxel_sizes(self.affine)

    @property
    def is_linked(self) -> bool:
        """Whether its sidecar offers it as a measurement of the field."""
        return bool(self.labels("B0FieldIdentifier") or self.labels("IntendedFor"))

    @property
    def was_denoised(self) -> bool:
        """As far as its sidecar tells, which this program's own do."""
        plan = self.metadata.get("Plan")
        steps = [step for step in plan if isinstance(step, dict)] if isinstance(plan, list) else []
        return any(step.get("Step") == "denoising" and step.get("Method") != "none" for step in steps)

    def number(self, key: str) -> float | None:
        return _number(self.path, self.metadata, key)

    def labels(self, key: str) -> list[str]:
        """A sidecar value that may be one string or a list of them."""
        value = self.metadata.get(key) or []
        return [str(item).strip() for item in (value if isinstance(value, list) else [value])]

    @property
    def volume_numbers(self) -> Array:
        """The place in the file of each volume that is loaded."""
        return np.arange(len(self.gradients)) if self.volumes is None else np.array(self.volumes)

    def load(self) -> Scan:
        return Scan(*images.read_image(self.path, self.volumes), self.gradients, self.encoding)


def describe(dataset: Dataset, path: Path, b0_threshold: float) -> Input:
    header, metadata = images.read_header(path), dataset.metadata(path)
    for key in PLANNING_NUMBERS:
        _number(path, metadata, key)
    turn = Reorientation.to_las(header.affine)
    from_file_axes = turn.matrix @ file_to_array(header.affine)
    gradients, bvec = _gradients(dataset, path, header.volumes, b0_threshold)
    readout_time, readout_key = _readout_time(path, metadata, header)
    image = Input(
        path,
        path.relative_to(dataset.root).as_posix(),
        metadata,
        turn.shape(header.shape),
        turn.affine(header.affine, header.shape),
        gradients.rotated(from_file_axes),
        replace(_axes(path, metadata, header, turn), readout_time=readout_time),
        from_file_axes,
        readout_key,
        bvec,
        notes=tuple(f"In {path.name}, {note}." for note in header.geometry.notes),
        doubts=tuple(
            f"In {path.name}, {doubt}." for doubt in header.geometry.doubts + _axis_doubts(path, metadata, header)
        ),
        scaling=header.scaling,
        sign_of_processing=provenance.sign_of_processing(dataset, path, metadata),
    )
    if bvec and provenance.is_from_qsiprep(dataset, path, header.affine, gradients.bvecs):
        image = _as_qsiprep_means_it(dataset, image, gradients, turn)
    return _with_directions(image) if bvec and image.gradients.directionless.any() else image


def _as_qsiprep_means_it(dataset: Dataset, image: Input, in_file: Gradients, turn: Reorientation) -> Input:
    """Its .bvec follows the array's axes, where BIDS would negate the first. Its .b follows the scanner's."""
    table, axes, note = provenance.mrtrix_table(image.path), turn.matrix, "its .bvec is read along the array's axes"
    if table:
        vectors, note = provenance.world_directions(dataset, table, len(in_file)), f"its directions are {table.name}'s"
        with blaming(table):
            in_file, axes = unit_table(in_file.bvals, vectors, in_file.b0_threshold), array_to_scanner(image.affine).T
    return replace(
        image,
        gradients=in_file.rotated(axes),
        # Its sidecar is a copy of the raw one, whose sign was for another voxel order.
        encoding=replace(image.encoding, polarity=None),
        from_file_axes=axes,
        bvec=table or image.bvec,
        notes=(*image.notes, f"{image.path.name} is QSIPrep's, so {note}."),
        corrected_by=provenance.QSIPREP,
    )


def _with_directions(image: Input) -> Input:
    """Without its trace images, and with b = 0 for b0 volumes that were written with their shell's b-value."""
    table = image.gradients
    with blaming(image.bvec or image.path):
        kinds = directionless.classify(images.read_image(image.path, stride=2)[0], table)
    b0, trace = ([number for number in kinds if kinds[number] == kind] for kind in ("b0", "trace"))
    notes = tuple(
        f"In {image.path.name}, volume {', '.join(map(str, numbers))} (counting from 0) has a b-value but no "
        f"direction. By its signal it is {verdict}."
        for numbers, verdict in ((b0, "a b0, and is used as one"), (trace, "a trace image, and is left out"))
        if numbers
    )
    bvals, kept = table.bvals.copy(), np.setdiff1d(np.arange(len(table)), trace)
    bvals[b0] = 0
    return replace(
        image, gradients=replace(table, bvals=bvals)[kept], volumes=tuple(kept.tolist()), notes=image.notes + notes
    )


def _gradients(dataset: Dataset, path: Path, volumes: int, b0_threshold: float) -> tuple[Gradients, Path | None]:
    bvals, bvecs = inherited(dataset.root, path, ".bval"), inherited(dataset.root, path, ".bvec")
    if path.parent.name == "fmap" or Name.of(path).suffix == "sbref":
        values = tables.read_bvals(dataset, bvals[-1], volumes) if bvals else np.zeros(volumes)
        return Gradients(values, np.zeros((volumes, 3)), b0_threshold), None
    if not bvals or not bvecs:
        raise MissingFileError(path, f"it has no {'.bvec' if bvals else '.bval'} file, beside it or above it")
    return tables.read_table(dataset, bvals[-1], bvecs[-1], volumes, b0_threshold), bvecs[-1]


def _direction(path: Path, metadata: Json, key: str) -> tuple[int, int] | None:
    if metadata.get(key) in (None, "", "n/a"):
        return None
    match = re.fullmatch(r"([ijk])(-?)", str(metadata[key]).strip())
    if not match:
        raise BadFileError(path, f"its sidecar's {key} is {metadata[key]!r}; it must be i, j or k, with or without -")
    return "ijk".index(match[1]), -1 if match[2] else 1


def _axes(path: Path, metadata: Json, header: images.Header, turn: Reorientation) -> Encoding:
    signed = _direction(path, metadata, "PhaseEncodingDirection")
    phase = signed or _direction(path, metadata, "PhaseEncodingAxis")
    stated = _direction(path, metadata, "SliceEncodingDirection")
    slices = stated[0] if stated else 2 if header.slice_axis is None else header.slice_axis
    if phase and phase[0] == slices:
        # The image was reordered after it was acquired; slices are fewer than rows and columns.
        slices = min((axis for axis in range(3) if axis != phase[0]), key=lambda axis: header.shape[axis])
    phase_axis, flip = turn.axis(phase[0]) if phase else (None, 1)
    return Encoding(turn.axis(slices)[0], phase_axis, signed[1] * flip if signed else None)


def _axis_doubts(path: Path, metadata: Json, header: images.Header) -> tuple[str, ...]:
    stated = _direction(path, metadata, "PhaseEncodingDirection") or _direction(path, metadata, "PhaseEncodingAxis")
    if stated is None or header.phase_axis in (None, stated[0]):
        return ()
    return (
        f"the phase axis is {'ijk'[header.phase_axis or 0]} by the header's dim_info, and {'ijk'[stated[0]]} by the "
        "sidecar's PhaseEncodingDirection, which is used. If the image was reoriented, check its sidecar and .bvec",
    )


def _number(path: Path, metadata: Json, key: str) -> float | None:
    if metadata.get(key) in (None, "", "n/a"):
        return None
    number = to_number(metadata[key])
    if number is None:
        raise BadFileError(path, f"its sidecar's {key} is {metadata[key]!r}, which is not a number")
    return number


def _readout_time(path: Path, metadata: Json, header: images.Header) -> tuple[float | None, str | None]:
    """In seconds, and the key that it came from."""
    phase = _direction(path, metadata, "PhaseEncodingDirection")
    lines = _number(path, metadata, "ReconMatrixPE") or (header.shape[phase[0]] if phase else 1)
    for prefix in ("", "Estimated"):
        for key, factor in ((f"{prefix}TotalReadoutTime", 1), (f"{prefix}EffectiveEchoSpacing", lines - 1)):
            seconds = (_number(path, metadata, key) or 0) * factor
            if not 0 <= seconds < 1:
                raise BadFileError(path, f"its sidecar's {key} gives a readout of {seconds:g} s; it must be in seconds")
            if seconds:
                return seconds, key
    return None, None


def readout_warnings(images: Sequence[Input]) -> tuple[str, ...]:
    guessed = [image for image in images if (image.readout_key or "").startswith("Estimated")]
    return tuple(f"The readout time of {image.path.name} is the converter's {image.readout_key}." for image in guessed)
