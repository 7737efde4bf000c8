"""A non-linear map from a scan to the template, and its inverse."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from nibabel.affines import apply_affine
from torch import Tensor

from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import CPU, as_float
from dtidl_bids.compute.sampling import linear, transform
from dtidl_bids.core.frames import grid_in_mm

INVERSE_TOLERANCE_MM = 0.01
# Where a ventricle is pressed to a fifth of its width, each step removes only 14% of the miss.
INVERSE_STEPS = 80
FIRST_STEP_SIZE = 0.7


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
        return self._forward(as_float(points, CPU)).numpy()

    def backward(self, targets: Array) -> Array:
        """By fixed-point iteration, in which a point that overshoots goes on in smaller steps."""
        wanted = as_float(targets, CPU).reshape(-1, 3)
        undo = as_float(np.linalg.inv(self.matrix), CPU)
        found = transform(undo, wanted).contiguous()

        moving = torch.arange(len(found))
        step_size = torch.full((len(found), 1), FIRST_STEP_SIZE)
        last_miss = torch.zeros_like(found)
        for _ in range(INVERSE_STEPS):
            miss = wanted[moving] - self._forward(found[moving])
            overshot = (miss * last_miss).sum(dim=1, keepdim=True) < -0.5 * last_miss.square().sum(dim=1, keepdim=True)
            step_size = torch.where(overshot, step_size / 2, step_size)
            found[moving] += step_size * miss @ undo[:3, :3].T
            unsettled = torch.nonzero(miss.square().sum(dim=1) > INVERSE_TOLERANCE_MM**2)[:, 0]
            if not len(unsettled):
                break
            moving, step_size, last_miss = moving[unsettled], step_size[unsettled], miss[unsettled]
        return found.reshape(np.shape(targets)).numpy()

    def _forward(self, points: Tensor) -> Tensor:
        local = linear(as_float(self.displacement, CPU), transform(as_float(np.linalg.inv(self.affine), CPU), points))
        return transform(as_float(self.matrix, CPU), points) + local.movedim(0, -1)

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


def rotations_of(jacobians: Array) -> Array:
    """The rotation in each (..., 3, 3) matrix, which is what turns a tensor (finite strain; Alexander et al. 2001)."""
    left, _, right = np.linalg.svd(jacobians)
    return left @ right
