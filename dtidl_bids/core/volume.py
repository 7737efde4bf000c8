"""One 3D image with its place in the scanner."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dtidl_bids.base.types import Array
from dtidl_bids.core.frames import voxel_sizes


@dataclass(frozen=True, eq=False)
class Volume:
    data: Array
    affine: Array

    @property
    def voxel_sizes(self) -> Array:
        return voxel_sizes(self.affine)

    def moved(self, matrix: Array) -> "Volume":
        return Volume(self.data, matrix @ self.affine)

    def binned(self, size_mm: float) -> "Volume":
        """The means of blocks of whole voxels, each as near to that size as it can be from below."""
        factors = np.clip(size_mm * 1.05 // self.voxel_sizes, 1, self.data.shape).astype(int)
        data = self.data
        for axis, factor in enumerate(factors):
            lines, end = np.moveaxis(data, axis, 0), data.shape[axis] // factor * factor
            total = lines[:end:factor].astype(np.float32)
            for start in range(1, factor):
                total += lines[start:end:factor]
            data = np.moveaxis(total / np.float32(factor), 0, axis)
        blocks = np.diag([*factors, 1.0])
        blocks[:3, 3] = (factors - 1) / 2
        return Volume(np.ascontiguousarray(data), self.affine @ blocks)

    def on_grid(self, shape: tuple[int, ...], affine: Array) -> Array:
        """Trilinear, after binning if that grid is much coarser; zero beyond this image."""
        source = self.binned(voxel_sizes(affine).min())
        matrix = np.linalg.solve(source.affine, affine)
        return ndimage.affine_transform(source.data, matrix, output_shape=shape[:3], order=1, mode="grid-constant")
