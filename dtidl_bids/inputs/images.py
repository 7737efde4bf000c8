"""Reading NIfTI images. Whatever their voxel order on disk, they are held LAS."""

import io
import math
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from threading import Lock
from typing import Any, cast

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.arrayproxy import ArrayProxy
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import CPU, map_chunks
from dtidl_bids.core.frames import Reorientation
from dtidl_bids.inputs.headers import Geometry, geometry_of
from dtidl_bids.inputs.text import require_file

MAX_VALUES = 1 << 33
# Deflate cannot pack more tightly than this.
MAX_COMPRESSION = 1032
# isal declares its error as an instance, though it is a class.
_UNREADABLE: tuple[Any, ...] = (
    ImageFileError,
    HeaderDataError,
    WrapStructError,
    OSError,
    EOFError,
    ValueError,
    zlib.error,
    isal_zlib.error,
)


@dataclass(frozen=True, eq=False)
class Header:
    """An image's geometry as it is stored."""

    shape: tuple[int, ...]
    geometry: Geometry
    phase_axis: int | None
    slice_axis: int | None
    # What stored values are multiplied by, and what is then added.
    scaling: tuple[float, float]

    @property
    def affine(self) -> Array:
        return self.geometry.affine

    @property
    def volumes(self) -> int:
        return math.prod(self.shape[3:])


def read_header(path: Path) -> Header:
    image = _open(path)
    if path.suffix == ".gz":
        _require_bytes(path, image, _unpacked_bytes(path, _stored_bytes(image)))
    stored, (_, phase, slices) = cast(ArrayProxy, image.dataobj), image.header.get_dim_info()
    return Header(image.shape, geometry_of(path, image), phase, slices, (float(stored.slope), float(stored.inter)))


def read_grid(path: Path) -> tuple[tuple[int, ...], Array]:
    """The shape and affine that the image has once it is stored LAS."""
    header = read_header(path)
    turn = Reorientation.to_las(header.affine)
    return turn.shape(header.shape), turn.affine(header.affine, header.shape)


def read_image(path: Path, volumes: Sequence[int] | None = None, stride: int = 1) -> tuple[Array, Array]:
    """(X, Y, Z, volumes) in float32, with zero for values that are not finite, and the affine.

    It is read volume by volume, which needs no second copy. Each volume is contiguous in memory, as most steps
    work that way too. With a `stride`, the grid is that much coarser.
    """
    image = _open(path)
    affine = geometry_of(path, image).affine
    turn = Reorientation.to_las(affine)
    volumes = range(math.prod(image.shape[3:])) if volumes is None else volumes
    data = np.empty((len(volumes), *(-(-length // stride) for length in turn.shape(image.shape))), dtype=np.float32)
    with _reading(path) as stream:
        stored = cast(ArrayProxy, type(image).from_stream(stream).dataobj).reshape((*image.shape[:3], -1))
        pending, one_reader = zip(data, volumes, strict=True), Lock()

        def read_next(_: int) -> None:
            # In order, whichever thread comes first: to go back in a gzip file is to unpack it again.
            with one_reader:
                target, number = next(pending)
                volume = stored[..., number]
            _fill(target, turn.data(volume)[::stride, ::stride, ::stride])

        list(map_chunks(read_next, range(len(data)), CPU))
    return np.moveaxis(data, 0, 3), turn.affine(affine, image.shape) @ np.diag([stride] * 3 + [1])


def each_volume(path: Path) -> Iterator[tuple[Array, Array]]:
    """As it is stored, with the affine: for a stack that is too large to hold."""
    image = _open(path)
    affine = geometry_of(path, image).affine
    with _reading(path) as stream:
        stored = cast(ArrayProxy, type(image).from_stream(stream).dataobj).reshape((*image.shape[:3], -1))
        for number in range(stored.shape[3]):
            # Transposed, the volume is in the order that numpy works in.
            yield np.nan_to_num(stored[..., number].T, posinf=0, neginf=0), affine[:, [2, 1, 0, 3]]


def _fill(target: Array, volume: Array) -> None:
    with np.errstate(over="ignore"):
        # A file's axes run the other way in memory; plane by plane, turning them stays within the cache.
        for row in range(volume.shape[1]):
            target[:, row] = volume[:, row]
    if not (finite := np.isfinite(target)).all():
        target[~finite] = 0


@contextmanager
def _reading(path: Path) -> Iterator[io.BufferedIOBase]:
    try:
        with igzip.open(path) if path.suffix == ".gz" else path.open("rb") as stream:
            yield stream
            # The checksum is tested only at the end of the stream.
            while path.suffix == ".gz" and stream.read(1 << 20):
                pass
    except _UNREADABLE as error:
        raise BadFileError(path, f"the image is cut short or damaged ({_first_line(error)})") from error


def _unpacked_bytes(path: Path, expected: int) -> int:
    """Without unpacking, as a rule: a gzip file ends with the length of what it holds."""
    with path.open("rb") as file:
        file.seek(-4, io.SEEK_END)
        if int.from_bytes(file.read(), "little") == expected % (1 << 32):
            return expected
    with _reading(path) as stream:
        return stream.seek(0, io.SEEK_END)


def _require_bytes(path: Path, image: nib.Nifti1Image, at_most: int) -> None:
    if at_most < (needed := _stored_bytes(image)):
        raise BadFileError(path, f"the image is cut short: it holds at most {at_most:,} bytes of {needed:,}")


def _stored_bytes(image: nib.Nifti1Image) -> int:
    return getattr(image.dataobj, "offset", 0) + math.prod(image.shape) * image.get_data_dtype().itemsize


def _open(path: Path) -> nib.Nifti1Image:
    require_file(path)
    try:
        image = nib.load(path, mmap=False)
    except _UNREADABLE as error:
        raise BadFileError(path, f"it is not a readable NIfTI image ({_first_line(error)})") from error
    if not isinstance(image, nib.Nifti1Image) or len(image.shape) < 3 or sum(n > 1 for n in image.shape[3:]) > 1:
        raise BadFileError(path, "it must be a 3D or 4D NIfTI image")
    values, dtype = math.prod(image.shape), image.get_data_dtype()
    if dtype.kind not in "iuf":
        raise BadFileError(path, f"its voxels are of type {dtype}; magnitude images are needed")
    if not 0 < values <= MAX_VALUES:
        raise BadFileError(path, f"its header claims the shape {image.shape}; the limit is {MAX_VALUES:,} values")
    # Before any memory is set aside for what the header claims.
    _require_bytes(path, image, path.stat().st_size * (MAX_COMPRESSION if path.suffix == ".gz" else 1))
    return image


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0][:120]
