"""Writing NIfTI images and their gradient tables."""

from contextlib import nullcontext
from pathlib import Path
from typing import BinaryIO

import nibabel as nib
import numpy as np
from isal import igzip

from dtidl_bids.base.files import atomic, write_text
from dtidl_bids.base.types import Array, Json
from dtidl_bids.core.frames import file_to_array
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.derivatives.sidecars import write_sidecar


def write_volume(folder: Path, name: str, data: Array, affine: Array, sidecar: Json) -> None:
    write_image(folder / f"{name}.nii.gz", data, affine)
    write_sidecar(folder, name, sidecar)


def write_image(path: Path, data: Array, affine: Array) -> Path:
    stored = np.uint8 if data.dtype == bool else np.int32 if data.dtype == np.int32 else np.float32
    image = nib.Nifti1Image(data.astype(stored, copy=False), affine)
    image.set_qform(affine, code="scanner")
    image.set_sform(affine, code="scanner")
    image.header.set_xyzt_units("mm", "sec")
    packing = gzip_writer if path.suffix == ".gz" else nullcontext
    with atomic(path) as draft, draft.open("wb") as file, packing(file) as stream:
        image.to_stream(stream)
    return path


def gzip_writer(file: BinaryIO) -> igzip.IGzipFile:
    """Equal content gives equal bytes: no name or time goes in."""
    # At levels 1 and 2, ISA-L hashes its own address, and packs one file in some thousands differently.
    return igzip.IGzipFile("", "wb", 3, file, mtime=0)


def write_table(bvec: Path, gradients: Gradients, affine: Array) -> None:
    """Write the .bvec, and the .bval beside it, of an image with this affine."""
    write_text(bvec.with_suffix(".bval"), " ".join(f"{b:g}" for b in gradients.bvals) + "\n")
    rows = gradients.rotated(file_to_array(affine)).bvecs.T.round(8) + 0.0
    write_text(bvec, "".join(" ".join(f"{value:.8f}" for value in row) + "\n" for row in rows))
