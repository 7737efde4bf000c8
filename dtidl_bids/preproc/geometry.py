"""Where each point of the undistorted head was recorded in each volume.

Points are in mm along scanner axes, from the centre of the reference grid. A point p of the head moves to
q = R p + t, and is then displaced along the phase axis by the field at p (which moves with the head) and by
eddy currents (linear in q, fixed to the scanner).
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation
from torch import Tensor

from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import as_float
from dtidl_bids.compute.filters import gradient
from dtidl_bids.compute.sampling import linear, transform
from dtidl_bids.core.encoding import Encoding

MIN_JACOBIAN = 0.05


@dataclass(frozen=True, eq=False)
class Space:
    """The reference grid, or a part of the grid `whole`."""

    shape: tuple[int, ...]
    affine: Array
    whole: "Space | None" = None

    @property
    def centre(self) -> Array:
        if self.whole:
            return self.whole.centre
        return self.affine[:3, :3] @ ((np.array(self.shape[:3]) - 1) / 2) + self.affine[:3, 3]

    def part(self, box: tuple[slice, ...]) -> "Space":
        spans = [range(length)[part] for length, part in zip(self.shape, box, strict=True)]
        return Space(tuple(map(len, spans)), self.affine @ from_matvec(np.eye(3), [s.start for s in spans]), self)

    def from_voxels(self, affine: Array | None = None) -> Array:
        """The matrix from voxels, of this grid or of another, to points."""
        matrix = (self.affine if affine is None else affine).copy()
        matrix[:3, 3] -= self.centre
        return matrix

    def to_points(self, voxels: Tensor) -> Tensor:
        return transform(as_float(self.from_voxels(), voxels.device), voxels)

    def to_voxels(self, points: Tensor) -> Tensor:
        return transform(as_float(np.linalg.inv(self.from_voxels()), points.device), points)

    def with_slope(self, volume: Tensor) -> Tensor:
        """(4, X, Y, Z): the volume, then its derivatives per mm along the scanner's axes."""
        per_voxel = torch.stack([gradient(volume, axis) for axis in range(3)])
        to_mm = as_float(np.linalg.inv(self.affine[:3, :3]).T, volume.device)
        return torch.cat([volume[None], torch.tensordot(to_mm, per_voxel, dims=1)])

    def sample(self, volumes: Tensor, points: Tensor) -> Tensor:
        return linear(volumes, self.to_voxels(points))

    def draw_points(self, mask: Array, count: int, rng: np.random.Generator, device: torch.device) -> Tensor:
        """Points in and just around the brain, off the voxel centres so that no shift is interpolated best."""
        voxels = np.argwhere(ndimage.binary_dilation(mask, iterations=2))
        chosen = voxels[np.sort(rng.integers(len(voxels), size=count))] + rng.uniform(-0.5, 0.5, (count, 3))
        return self.to_points(as_float(chosen, device))


@dataclass(frozen=True, eq=False)
class Pose:
    """One volume's motion, as a rigid 4x4 matrix, and its eddy-current displacement, as a 3x3 matrix on q."""

    rigid: Array
    eddy: Array

    @classmethod
    def still(cls) -> "Pose":
        return cls(np.eye(4), np.zeros((3, 3)))

    def after(self, rigid: Array) -> "Pose":
        return replace(self, rigid=self.rigid @ rigid)

    @property
    def stretch(self) -> Array:
        return np.eye(4) + np.pad(self.eddy, (0, 1))

    @property
    def parameters(self) -> Array:
        """Translation in mm, then the rotation vector in radians."""
        return np.r_[self.rigid[:3, 3], Rotation.from_matrix(self.rigid[:3, :3]).as_rotvec()]


@dataclass(frozen=True, eq=False)
class View:
    """How one run's voxels lie in the reference space."""

    from_voxels: Array
    encoding: Encoding

    @property
    def shift_per_hz(self) -> Array:
        """In mm."""
        return self.from_voxels[:3, self.encoding.phase_axis or 0] * self.encoding.voxels_per_hz

    @property
    def eddy_axes(self) -> Array:
        """Unit vectors along which eddy currents may displace: the phase axis, or both in-plane axes if unknown."""
        known = self.encoding.phase_axis
        columns = self.from_voxels[:3, list(self.encoding.in_plane_axes) if known is None else [known]]
        return (columns / np.linalg.norm(columns, axis=0)).T

    def locate(self, pose: Pose, points: Tensor, field: Tensor | None) -> tuple[Tensor, Tensor]:
        """The run's voxel coordinates of points, and the factor that undoes the stretching of their signal.

        `field` is (4, ...): Hz and its slope, at the points.
        """
        to_voxels, stretch = np.linalg.inv(self.from_voxels), pose.stretch
        voxels = transform(as_float(to_voxels @ stretch @ pose.rigid, points.device), points)
        jacobian = torch.full_like(points[..., 0], np.linalg.det(stretch))
        if field is not None:
            voxels = voxels + field[0, ..., None] * as_float(to_voxels[:3, :3] @ self.shift_per_hz, points.device)
            along_phase = as_float(pose.rigid[:3, :3].T @ self.shift_per_hz, points.device)
            jacobian = jacobian + torch.tensordot(along_phase, field[1:], dims=1)
        return voxels, jacobian.clamp(min=MIN_JACOBIAN)

    def fused(self, pose: Pose, field: Tensor | None, to_points: Array) -> tuple[Array, Array, Array]:
        """`locate` as the compiled kernels take it, for coordinates that `to_points` takes to points."""
        to_voxels, stretch = np.linalg.inv(self.from_voxels), pose.stretch
        place = np.c_[(to_voxels @ stretch @ pose.rigid @ to_points)[:3], to_voxels[:3, :3] @ self.shift_per_hz]
        jacobian = np.r_[pose.rigid[:3, :3].T @ self.shift_per_hz, np.linalg.det(stretch), MIN_JACOBIAN]
        local = np.zeros((4, 0), np.float32) if field is None else field.reshape(4, -1).contiguous().numpy()
        return place.astype(np.float32), jacobian.astype(np.float32), local

    def trace_back(self, pose: Pose, voxels: Tensor, space: Space, field: Tensor | None) -> tuple[Tensor, Tensor]:
        """The inverse of `locate`: the points that were recorded at `voxels`. `field` is on the reference grid."""
        undo = np.linalg.inv(pose.stretch @ pose.rigid)
        points = transform(as_float(undo @ self.from_voxels, voxels.device), voxels)
        if field is None:
            return points, self.locate(pose, points, None)[1]
        step = as_float(undo[:3, :3] @ self.shift_per_hz, voxels.device)
        hz = torch.zeros_like(points[..., 0])
        for _ in range(6):
            local = space.sample(field, points - hz[..., None] * step)
            # Newton's method, damped where the field compresses.
            hz = hz + (local[0] - hz) / (1 + torch.tensordot(step, local[1:], dims=1)).clamp(min=0.6)
        points = points - hz[..., None] * step
        return points, self.locate(pose, points, local)[1]
