"""What a NIfTI header states of an image's geometry, held against itself."""

from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.base.types import Array
from dtidl_bids.core.frames import voxel_sizes

MM_PER_UNIT = {1: 1000.0, 3: 0.001}
UNIT_NAMES = {1: "metres", 3: "micrometres"}
# No MRI voxel is smaller or larger than this, in mm.
VOXEL_RANGE = (0.02, 20.0)
SIZE_TOLERANCE = 0.02
DEGREES_TOLERANCE = 1.0
# A registration turns a head by less; more is an axis swapped or flipped in one transform alone.
MAX_REGISTRATION_DEGREES = 45.0


@dataclass(frozen=True, eq=False)
class Geometry:
    """`affine` is in mm. `notes` and `doubts` continue the words "In FILE, "."""

    affine: Array
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def geometry_of(path: Path, image: nib.Nifti1Image) -> Geometry:
    header, affine = image.header, image.affine
    if header["qform_code"] == 0 and header["sform_code"] == 0:
        raise BadFileError(path, "its header has neither a qform nor an sform, so left cannot be told from right")
    if not np.isfinite(affine).all() or np.linalg.cond(affine[:3, :3]) > 1e3:
        raise BadFileError(path, "the affine in its header is not valid")
    notes, doubts = _compare_transforms(path, header)
    axes = affine[:3, :3] / voxel_sizes(affine)
    if (shear := np.degrees(np.arcsin(np.abs(np.triu(axes.T @ axes, 1)).max()))) > DEGREES_TOLERANCE:
        doubts.append(
            f"the header's affine is sheared by {shear:.0f} degrees, as no scanner's is; directions may be off"
        )
    factor, said = _millimetres(path, int(header["xyzt_units"]) % 8, voxel_sizes(affine))
    return Geometry(np.diag([factor] * 3 + [1.0]) @ affine, (*notes, *said), tuple(doubts))


def _compare_transforms(path: Path, header: nib.Nifti1Header) -> tuple[list[str], list[str]]:
    notes, doubts = list[str](), list[str]()
    if header["sform_code"] == 0:
        return notes, doubts
    sform, stated = header.get_sform(), np.abs(header["pixdim"][1:4])
    if not np.allclose(stated, voxel_sizes(sform), rtol=SIZE_TOLERANCE, atol=0):
        sizes = (" x ".join(f"{size:.3g}" for size in each) for each in (stated, voxel_sizes(sform)))
        doubts.append("the voxel size is {} by pixdim and {} by the sform, which is used".format(*sizes))
    if header["qform_code"] == 0:
        return notes, doubts
    try:
        qform = header.get_qform()
    except (ValueError, nib.spatialimages.HeaderDataError):
        return ["the qform is not valid; the sform is used"], doubts
    if np.linalg.det(qform) * np.linalg.det(sform) < 0:
        raise BadFileError(
            path,
            "its header's qform and sform mirror each other, so left cannot be told from right; "
            "convert it anew, or clear the code of the one that is wrong",
        )
    cosines = (qform[:3, :3] / voxel_sizes(qform) * sform[:3, :3] / voxel_sizes(sform)).sum(axis=0)
    degrees = np.degrees(np.arccos(cosines.min().clip(-1, 1)))
    voxels = np.linalg.norm(qform[:3, 3] - sform[:3, 3]) / voxel_sizes(sform).min()
    if degrees > DEGREES_TOLERANCE or voxels > 0.5:
        words = f"the qform and sform differ by {degrees:.0f} degrees and {voxels:.1f} voxels; the sform is used"
        (doubts if degrees > MAX_REGISTRATION_DEGREES else notes).append(words)
    return notes, doubts


def _millimetres(path: Path, unit: int, sizes: Array) -> tuple[float, list[str]]:
    """The factor that gives mm. A stated unit is believed only where it gives a size that a voxel can have."""

    def possible(factor: float) -> bool:
        return bool(VOXEL_RANGE[0] <= sizes.min() * factor <= VOXEL_RANGE[1])

    if unit in MM_PER_UNIT and possible(MM_PER_UNIT[unit]):
        return MM_PER_UNIT[unit], [f"the header's unit is {UNIT_NAMES[unit]}; the results are in mm"]
    if not possible(1):
        raise BadFileError(path, f"its header gives voxels of {sizes.min():g} mm; check its voxel size and xyzt_units")
    return 1.0, [f"the header's unit is {UNIT_NAMES[unit]}, but its sizes can only be mm"] if unit in UNIT_NAMES else []
