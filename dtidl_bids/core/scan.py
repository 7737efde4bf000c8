"""A diffusion series with its geometry and gradient table."""

from dataclasses import dataclass, field, replace

import numpy as np

from dtidl_bids.base.types import Array
from dtidl_bids.core.encoding import Encoding
from dtidl_bids.core.frames import voxel_sizes
from dtidl_bids.core.gradients import Gradients


@dataclass(frozen=True, eq=False)
class Scan:
    """`data` is (X, Y, Z, volumes) in float32; the gradient vectors lie along its array axes."""

    data: Array
    affine: Array
    gradients: Gradients
    encoding: Encoding = field(default_factory=Encoding)

    @property
    def voxel_sizes(self) -> Array:
        return voxel_sizes(self.affine)

    def select(self, volumes: Array) -> "Scan":
        """`volumes` are numbers. Where they are all, in order, nothing is copied."""
        if np.array_equal(volumes, np.arange(len(self.gradients))):
            return self
        return replace(self, data=self.data[..., volumes], gradients=self.gradients[volumes])

    def signal(self, mask: Array, volumes: Array | None = None) -> Array:
        """(voxels, volumes), gathered volume by volume as they lie in memory."""
        numbers = range(len(self.gradients)) if volumes is None else volumes
        voxels = np.flatnonzero(mask)
        signal = np.empty((len(numbers), len(voxels)), dtype=self.data.dtype)
        for row, number in zip(signal, numbers, strict=True):
            row[:] = self.data[..., number].take(voxels)
        return signal.T

    def crop(self, box: tuple[slice, ...]) -> "Scan":
        affine = self.affine.copy()
        affine[:3, 3] += self.affine[:3, :3] @ [part.start or 0 for part in box]
        return replace(self, data=self.data[box], affine=affine)

    def mean_b0(self) -> Array:
        return self.data[..., self.gradients.is_b0].mean(axis=-1)

    def mean_weighted(self) -> Array:
        weighted = ~self.gradients.is_b0
        return self.data.mean(axis=-1, where=weighted)


def run_numbers(runs: list[Scan]) -> Array:
    """For each volume of the joined runs, the run that it comes from."""
    return np.repeat(np.arange(len(runs)), [len(run.gradients) for run in runs])
