"""A non-linear map from a scan to the template, and its inverse."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from nibabel.affines import apply_affine
from torch import Tensor

from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import CPU, as_float, kernels
from dtidl_bids.compute.sampling import linear, transform
from dtidl_bids.core.frames import grid_in_mm


@dataclass(frozen=True, eq=False)
class Warp:
    """A scanner point p lies in the template at `matrix` p plus `displacement`, (3, X, Y, Z) on the grid `affine`."""

    matrix: Array
    displacement: Array
    affine: Array

    @classmethod
    def identity(cls, shape: tuple[int, ...], affine: Array) -> "Warp":
        return cls(np.eye(4), np.zeros((3, *shape), dtype=np.float32), affine)

    def then_back(self, other: "Warp") -> "Warp":
        """This one forward and then the other backward, as one warp on this one's grid."""
        points = grid_in_mm(self.displacement.shape[1:], self.affine)
        matrix = np.linalg.solve(other.matrix, self.matrix)
        displacement = other.backward(self.forward(points)) - apply_affine(matrix, points)
        return Warp(matrix, np.ascontiguousarray(np.moveaxis(displacement, -1, 0), dtype=np.float32), self.affine)

    def on_grid(self, shape: tuple[int, ...], affine: Array) -> "Warp":
        points = grid_in_mm(shape, affine)
        displacement = self.forward(points) - apply_affine(self.matrix, points)
        return Warp(self.matrix, np.ascontiguousarray(np.moveaxis(displacement, -1, 0), dtype=np.float32), affine)

    def forward(self, points: Array) -> Array:
        places = as_float(points, CPU)
        local = linear(as_float(self.displacement, CPU), transform(as_float(np.linalg.inv(self.affine), CPU), places))
        return (transform(as_float(self.matrix, CPU), places) + local.movedim(0, -1)).numpy()

    def backward(self, targets: Array) -> Array:
        to_voxels = np.linalg.inv(self.matrix @ self.affine)
        starts = transform(as_float(to_voxels, CPU), as_float(targets, CPU)).numpy().reshape(-1, 3)
        arrays = (np.array(part, np.float32, order="C") for part in (self.displacement, to_voxels[:3, :3], starts))
        voxels = torch.from_numpy(kernels("registration").invert(*arrays))
        return transform(as_float(self.affine, CPU), voxels).numpy().reshape(np.shape(targets))

    def jacobians(self, points: Array, step_mm: float = 2.0) -> Array:
        """(count, 3, 3): the map's derivative at (count, 3) points, by central differences."""
        columns = [self.forward(points + step) - self.forward(points - step) for step in step_mm * np.eye(3)]
        return np.stack(columns, axis=-1) / (2 * step_mm)

    def least_determinants(self) -> Array:
        """In each cell of the grid, the least Jacobian determinant of its eight corners, over that of `matrix`."""
        edges = as_float((self.matrix @ self.affine)[:3, :3], CPU)
        corners = product((0, 1), repeat=3)
        determinants = [corner_determinants(as_float(self.displacement, CPU), edges, corner) for corner in corners]
        return torch.stack(determinants).amin(dim=0).numpy()


def corner_determinants(displacement: Tensor, edges: Tensor, corner: tuple[int, ...]) -> Tensor:
    """The change of volume at one corner of each cell; a fold has zero or less.

    `displacement` is (3, X, Y, Z). The columns of `edges` are a cell's three edges before it is displaced.
    """
    sides = []
    for axis in range(3):
        near = [slice(None) if other == axis else slice(at, None if at else -1) for other, at in enumerate(corner)]
        sides.append(displacement[:, *near].diff(dim=axis + 1) + edges[:, axis, None, None, None])
    a, b, c = (side.unbind() for side in sides)
    volume = (
        a[0] * (b[1] * c[2] - b[2] * c[1]) + a[1] * (b[2] * c[0] - b[0] * c[2]) + a[2] * (b[0] * c[1] - b[1] * c[0])
    )
    return volume / (edges[:, 0] * torch.linalg.cross(edges[:, 1], edges[:, 2])).sum()
