"""The voxel order in which FSL is given images, and the way back.

Slices lie along the third axis, because eddy looks for outliers there and topup rejects phase encoding along it.
The affine is left-handed, so that FSL flips nothing on loading and array axes are those of acqparams and bvecs.
"""

from dataclasses import dataclass

import numpy as np
from nibabel import orientations
from scipy.spatial.transform import Rotation

from dtidl_bids.base.types import Array
from dtidl_bids.core.encoding import Encoding
from dtidl_bids.core.frames import Reorientation, array_to_scanner
from dtidl_bids.core.scan import Scan

# From LAS, by the slice axis.
_AXIS_CODES = {0: "ASL", 1: "RSA", 2: "LAS"}


@dataclass(frozen=True, eq=False)
class Frame:
    forward: Reorientation
    backward: Reorientation
    affine: Array

    @classmethod
    def of(cls, scan: Scan) -> "Frame":
        las, theirs = (orientations.axcodes2ornt(codes) for codes in ("LAS", _AXIS_CODES[scan.encoding.slice_axis]))
        forward, backward = (
            Reorientation(orientations.ornt_transform(*pair)) for pair in ((las, theirs), (theirs, las))
        )
        return cls(forward, backward, forward.affine(scan.affine, scan.data.shape))

    def acqparams(self, encodings: list[Encoding]) -> str:
        rows = [self.forward.matrix[:, e.phase_axis].astype(int) * (e.polarity or 0) for e in encodings]
        return "".join(f"{x} {y} {z} {e.readout_time:.6f}\n" for (x, y, z), e in zip(rows, encodings, strict=True))

    def motion(self, parameters: Array) -> Array:
        """eddy's or topup's six parameters as a translation and a rotation vector along scanner axes.

        eddy's take the reference to the volume, about the grid's centre, and FSL's angles run clockwise.
        """
        axes = array_to_scanner(self.affine)
        rotations = axes @ Rotation.from_euler("XYZ", -parameters[:, 3:6]).as_matrix() @ axes.T
        return np.c_[parameters[:, :3] @ axes.T, Rotation.from_matrix(rotations).as_rotvec()]
