"""Coordinate frames: array axes, the b-vector file's axes and scanner axes (see docs/outputs.md)."""

from dataclasses import dataclass

import numpy as np
from nibabel import orientations
from nibabel.affines import apply_affine, from_matvec

from dtidl_bids.base.types import Array


def voxel_sizes(affine: Array) -> Array:
    return np.linalg.norm(affine[:3, :3], axis=0)


def scale_of(matrix: Array) -> float:
    """The mean factor by which an affine changes lengths."""
    return float(abs(np.linalg.det(matrix[:3, :3])) ** (1 / 3))


def rotations_of(jacobians: Array) -> Array:
    """The rotation in each (..., 3, 3) matrix, which is what turns a tensor (finite strain; Alexander et al. 2001)."""
    left, _, right = np.linalg.svd(jacobians)
    return left @ right


def array_to_scanner(affine: Array) -> Array:
    """The orthogonal matrix that takes directions along array axes to scanner axes."""
    return rotations_of(affine[:3, :3] / voxel_sizes(affine))


def file_to_array(affine: Array) -> Array:
    """BIDS and FSL negate a b-vector's first component where the affine is right-handed. Its own inverse."""
    return np.diag([-1.0 if np.linalg.det(affine[:3, :3]) > 0 else 1.0, 1.0, 1.0])


def same_grid(shape: tuple[int, ...], affine: Array, other_shape: tuple[int, ...], other_affine: Array) -> bool:
    return shape[:3] == other_shape[:3] and np.allclose(affine, other_affine, atol=1e-3)


def grid_in_mm(shape: tuple[int, ...], affine: Array) -> Array:
    """(X, Y, Z, 3): where each voxel lies."""
    return apply_affine(affine, np.moveaxis(np.indices(shape, dtype=np.float32), 0, -1))


def covering_grid(shape: tuple[int, ...], affine: Array, sizes: Array | float) -> tuple[tuple[int, ...], Array]:
    """The same field of view along the same axes, in voxels of another size."""
    steps = sizes / voxel_sizes(affine)
    counts = np.ceil(shape / steps - 1e-3).astype(int)
    return tuple(counts.tolist()), affine @ from_matvec(
        np.diag(steps), (np.array(shape) - 1 - (counts - 1) * steps) / 2
    )


@dataclass(frozen=True, eq=False)
class Reorientation:
    """Swaps and flips of array axes. No voxel is interpolated."""

    orientation: Array

    @classmethod
    def to_las(cls, affine: Array) -> "Reorientation":
        return cls(orientations.ornt_transform(orientations.io_orientation(affine), orientations.axcodes2ornt("LAS")))

    @property
    def matrix(self) -> Array:
        """Takes directions along the old array axes to the new ones."""
        matrix = np.zeros((3, 3))
        matrix[self.orientation[:, 0].astype(int), np.arange(3)] = self.orientation[:, 1]
        return matrix

    def data(self, data: Array) -> Array:
        return orientations.apply_orientation(data, self.orientation)

    def shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(shape[old] for old in np.argsort(self.orientation[:, 0]))

    def affine(self, affine: Array, shape: tuple[int, ...]) -> Array:
        return affine @ orientations.inv_ornt_aff(self.orientation, shape[:3])

    def axis(self, axis: int) -> tuple[int, int]:
        """Where an old axis goes, and -1 if it is reversed on the way."""
        return int(self.orientation[axis, 0]), int(self.orientation[axis, 1])
