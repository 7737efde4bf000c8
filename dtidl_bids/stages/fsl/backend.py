"""Running topup, applytopup and eddy on scans. Their files are written to the current folder."""

import re
import shutil
import signal
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import torch
from scipy.spatial.transform import Rotation

from dtidl_bids.base.errors import DtidlError, OutOfMemoryError
from dtidl_bids.base.types import Array
from dtidl_bids.core.encoding import Encoding
from dtidl_bids.core.frames import array_to_scanner
from dtidl_bids.core.gradients import Gradients, join
from dtidl_bids.core.scan import Scan
from dtidl_bids.derivatives.images import write_image, write_table
from dtidl_bids.preproc.alignment import Alignment
from dtidl_bids.preproc.dropouts import MIN_LOSS
from dtidl_bids.preproc.field import Field
from dtidl_bids.stages.fsl.frame import Frame
from dtidl_bids.stages.fsl.interfaces import ApplyTopup, Eddy, Topup, command
from dtidl_bids.stages.fsl.programs import Programs, takes_thread_count, topup_configuration, visible_device

CONFIG_LEVELS = 9
TOPUP_FILES = {"in_topup_fieldcoef": "topup_fieldcoef.nii", "in_topup_movpar": "topup_movpar.txt"}
# Below this many directions, or on half a sphere, eddy currents are better tied to the gradient.
SECOND_LEVEL_BELOW = 60


@dataclass(frozen=True, eq=False)
class Coefficients:
    """topup's own result, for applytopup and eddy: the contents of its files, and a row for each image."""

    files: dict[str, bytes]
    encodings: list[Encoding]

    def write(self) -> dict[str, str]:
        for name, content in self.files.items():
            Path(name).write_bytes(content)
        return TOPUP_FILES


def topup(images: list[Scan], programs: Programs, threads: int) -> tuple[Field, Coefficients]:
    assert programs.topup is not None
    frame, encodings = Frame.of(images[0]), [image.encoding for image in images]
    stack = np.concatenate([image.data for image in images], axis=3)
    options: dict[str, Any] = {"nthr": threads} if takes_thread_count(programs.topup) else {}
    if any(length % 2 for length in stack.shape[:3]):
        options["subsamp"] = [1] * CONFIG_LEVELS
    if configuration := topup_configuration(programs.topup):
        options["config"] = shutil.copyfile(configuration, configuration.name)
    interface = Topup(
        in_file=_write("b0s.nii", stack, frame),
        encoding_file=_write_text("acqparams.txt", frame.acqparams(encodings)),
        out_base="topup",
        out_field="field.nii",
        out_corrected="unwarped.nii",
        **options,
        **command(programs.topup, threads),
    )
    _run(interface, programs.topup)
    field = Field.of_images(_read("field.nii", frame), _read("unwarped.nii", frame), images[0].affine)
    return field, Coefficients({name: Path(name).read_bytes() for name in TOPUP_FILES.values()}, encodings)


def apply_topup(runs: list[Scan], rows: list[int], coefficients: Coefficients, programs: Programs) -> Alignment:
    """`rows` gives each run's row among topup's images, from 0. The runs share a grid."""
    assert programs.applytopup is not None
    frame = Frame.of(runs[0])
    files = coefficients.write()
    motion = frame.motion(np.loadtxt(files["in_topup_movpar"], ndmin=2))
    parts, tables = [], []
    # One call a run: given several, applytopup averages them.
    for run, row in zip(runs, rows, strict=True):
        interface = ApplyTopup(
            in_files=[_write("run.nii", run.data, frame)],
            encoding_file=_write_text("acqparams.txt", frame.acqparams(coefficients.encodings)),
            in_index=[row + 1],
            out_corrected="corrected.nii",
            **files,
            **command(programs.applytopup, 1),
        )
        _run(interface, programs.applytopup)
        parts.append(_read("corrected.nii", frame).reshape(run.data.shape).clip(0))
        tables.append(_turned_back(run, motion[row, 3:]))
    scan = replace(runs[0], data=np.concatenate(parts, axis=3), gradients=join(tables))
    return Alignment(scan, _in_view(parts))


def _turned_back(run: Scan, rotation_vector: Array) -> Gradients:
    """applytopup undoes the turn that topup found between the images, and leaves the table to its caller.

    topup's parameters take an image to the reference: the other way from eddy's.
    """
    axes = array_to_scanner(run.affine)
    return run.gradients.rotated(axes.T @ Rotation.from_rotvec(rotation_vector).as_matrix() @ axes)


def _in_view(runs: Iterable[Array]) -> Array:
    """FSL writes zero in all volumes where any one was out of view, and less than zero where the field folds."""
    return np.all([(data > 0).any(axis=3) for data in runs], axis=0)


def eddy(
    scan: Scan,
    mask: Array,
    encodings: list[Encoding],
    rows: Array,
    field: Coefficients | Array | None,
    programs: Programs,
    threads: int,
    device: torch.device,
) -> Alignment:
    """`rows` gives each volume's place in `encodings`, which with topup's coefficients must be its own."""
    frame = Frame.of(scan)
    # eddy's reference is its first volume, and the field was found at the first b0.
    first = int(scan.gradients.is_b0.argmax())
    order = np.r_[first, np.delete(np.arange(len(rows)), first)]
    write_table(Path("dwi.bvec"), scan.gradients[order].rotated(frame.forward.matrix), frame.affine)
    inputs: dict[str, Any] = {
        "in_file": _write("dwi.nii", scan.data[..., order], frame),
        "in_mask": _write("mask.nii", mask, frame),
        "in_acqp": _write_text("acqparams.txt", frame.acqparams(encodings)),
        "in_index": _write_text("index.txt", " ".join(str(row + 1) for row in rows[order]) + "\n"),
        "in_bval": "dwi.bval",
        "in_bvec": "dwi.bvec",
        "out_base": "eddy",
        "slm": "linear" if _poorly_sampled(scan) else "none",
        "outlier_type": "sw",
        **dict.fromkeys(("repol", "is_shelled", "cnr_maps", "initrand"), True),
    }
    if isinstance(field, Coefficients):
        inputs |= field.write()
    elif field is not None:
        inputs["field"] = _write("field.nii", field, frame)
    notes = _run_eddy(inputs, programs, threads, device)
    return replace(_eddy_results(scan, frame, np.argsort(order), rows), notes=notes)


def _poorly_sampled(scan: Scan) -> bool:
    bvecs = scan.gradients.bvecs[~scan.gradients.is_b0]
    return len(bvecs) < SECOND_LEVEL_BELOW or bool(np.linalg.norm(bvecs.mean(axis=0)) > 0.2)


def _run_eddy(inputs: dict[str, Any], programs: Programs, threads: int, device: torch.device) -> tuple[str, ...]:
    notes: tuple[str, ...] = ()
    if device.type == "cuda" and programs.eddy_gpu:
        try:
            _run(Eddy(**inputs, **command(programs.eddy_gpu, 1, **visible_device(device.index))), programs.eddy_gpu)
            return notes
        except DtidlError as error:
            if programs.eddy_cpu is None:
                raise
            notes = (f"eddy ran on the CPU, because {error}",)
    assert programs.eddy_cpu is not None
    options = {"nthr": threads} if takes_thread_count(programs.eddy_cpu) else {}
    _run(Eddy(num_threads=threads, **inputs, **options, **command(programs.eddy_cpu, threads)), programs.eddy_cpu)
    return notes


def _eddy_results(scan: Scan, frame: Frame, order: Array, rows: Array) -> Alignment:
    bvecs = np.loadtxt("eddy.eddy_rotated_bvecs").T[order]
    # eddy writes NaN for a zero vector.
    gradients = replace(scan.gradients, bvecs=np.nan_to_num(bvecs)).rotated(frame.backward.matrix)
    data = _read("eddy.nii", frame)[..., order].clip(0)
    return Alignment(
        replace(scan, data=data, gradients=gradients),
        _in_view(data[..., rows == row] for row in np.unique(rows)),
        frame.motion(np.loadtxt("eddy.eddy_parameters")[order]),
        np.loadtxt("eddy.eddy_outlier_map", skiprows=1)[order] > 0,
        ~scan.gradients.is_b0,
        contrast_to_noise=_read("eddy.eddy_cnr_maps.nii", frame),
        slight=_losses()[order] < MIN_LOSS,
    )


def _losses() -> Array:
    """(volumes, slices) in eddy's order: the log of the brain's signal after its replacement, over that before."""
    brain = nib.Nifti1Image.from_filename("mask.nii").get_fdata(dtype=np.float32)
    before, after = (
        np.einsum("xyzn,xyz->nz", nib.Nifti1Image.from_filename(name).get_fdata(dtype=np.float32), brain)
        for name in ("dwi.nii", "eddy.eddy_outlier_free_data.nii")
    )
    tiny = np.finfo(np.float32).tiny
    return np.log(after.clip(tiny)) - np.log(before.clip(tiny))


def _run(interface: Any, program: Path) -> None:
    result = interface.run(ignore_exception=True)
    runtime = result.runtime
    output = f"{getattr(runtime, 'stdout', '')}\n{getattr(runtime, 'stderr', '')}".strip()
    log = Path(f"{program.name}.log").absolute()
    log.write_text(f"{interface.cmdline}\n{output}\n{getattr(runtime, 'traceback', '')}\n", encoding="utf-8")
    code = getattr(runtime, "returncode", None)
    # A shell between here and the program reports a signal as 128 more than its number.
    if code in (-signal.SIGKILL, 128 + signal.SIGKILL) or (code and "bad_alloc" in output):
        raise OutOfMemoryError(f"{program.name} was killed or ran out of memory; allot more and run again (see {log})")
    if code != 0 or result.outputs is None:
        raise DtidlError(f"{program.name} failed: {_cause(output)} (see {log})")


def _cause(output: str) -> str:
    """eddy gives its cause first, and then each function that it fell through."""
    lines = [" ".join(line.split()) for line in output.splitlines() if line.strip()]
    first = next((n for n, line in enumerate(lines) if re.search(r"(?i)error|exception|fail|:::|what\(\)", line)), None)
    told = lines[-2:] if first is None else [line for line in lines[first:] if "Exception thrown" not in line][:3]
    return " ".join(told)[:400] or "it did not write its results"


def _write(name: str, data: Array, frame: Frame) -> str:
    write_image(Path(name), frame.forward.data(data), frame.affine)
    return name


def _write_text(name: str, text: str) -> str:
    Path(name).write_text(text)
    return name


def _read(name: str, frame: Frame) -> Array:
    return np.nan_to_num(frame.backward.data(nib.Nifti1Image.from_filename(name).get_fdata(dtype=np.float32)))
