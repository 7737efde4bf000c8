"""What a diffusion scan and a T1w each show of the tissue, free of the coils' shading."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import as_float
from dtidl_bids.compute.filters import gaussian, masked_gaussian
from dtidl_bids.compute.sampling import linear, transform
from dtidl_bids.compute.tiling import bounding_box
from dtidl_bids.core.frames import voxel_sizes
from dtidl_bids.core.scan import Scan
from dtidl_bids.core.volume import Volume

MARGIN_MM = 20.0
SHADING_MM = 15.0
T1_MM = 2.0
# As many as a tensor has terms: fewer do not show the spread among directions.
SPREAD_VOLUMES = 6
# Places among `Diffusion.contrasts`.
TISSUE = 0
B0 = 3


@dataclass(frozen=True, eq=False)
class Grid:
    """Images, (..., X, Y, Z), that can be looked up at scanner points."""

    values: Tensor
    affine: Array

    @classmethod
    def of(cls, volume: Volume, device: torch.device) -> "Grid":
        return cls(as_float(volume.data, device), volume.affine)

    @property
    def sizes(self) -> Array:
        return voxel_sizes(self.affine)

    def voxels(self, points: Tensor) -> Tensor:
        return transform(as_float(np.linalg.inv(self.affine), points.device), points)

    def at(self, points: Tensor) -> Tensor:
        return linear(self.values, self.voxels(points))

    def blurred(self, sigma_mm: float) -> "Grid":
        return Grid(gaussian(self.values, list(sigma_mm / self.sizes)), self.affine)

    def detail(self) -> "Grid":
        return Grid(self.blurred(1.5).values - self.blurred(4.0).values, self.affine)


@dataclass(frozen=True, eq=False)
class Diffusion:
    """Around the brain: the mean weighted image, the b0, and the spread among directions, all in units of signal."""

    images: Grid
    mask: Array
    box: tuple[slice, ...]

    @classmethod
    def of(cls, scan: Scan, mask: Array, device: torch.device) -> "Diffusion":
        box = bounding_box(mask, round(MARGIN_MM / scan.voxel_sizes.min()))
        part = scan.crop(box)
        shell = max(scan.gradients.bands(SPREAD_VOLUMES), key=len)
        mean = sum(part.data[..., number] for number in shell) / len(shell)
        spread = np.sqrt(sum(np.square(part.data[..., number] - mean) for number in shell) / len(shell))
        return cls(Grid(as_float(np.stack([mean, part.mean_b0(), spread]), device), part.affine), mask[box], box)

    def contrasts(self) -> Tensor:
        """Tissue as against fluid, anisotropy, and the flattened images; zero outside the brain."""
        (weighted, b0, spread), brain = self.images.values, as_float(self.mask, self.images.values.device)
        level = masked_gaussian(torch.stack([weighted, b0]), brain, list(SHADING_MM / self.images.sizes)) + 1e-12
        ratio = weighted / (b0 + 0.05 * level[1])
        tissue = (ratio / ratio[brain > 0].median()).clamp(0, 1.5)
        parts = [tissue, spread / (weighted + 0.5 * level[0]), weighted / level[0], b0 / level[1]]
        return torch.stack([*parts, brain]).clamp(0, 3) * brain


def flattened(t1: Grid) -> Grid:
    """Over the mean of its own bright surroundings, which needs no mask."""
    image = t1.values.clamp(min=0)
    image = image.clamp(max=image.flatten()[:: image.numel() // 100000 + 1].quantile(0.995).item())
    sums = Grid(torch.stack([image.square(), image]), t1.affine).blurred(SHADING_MM).values
    level = sums[0] / (sums[1] + 1e-12)
    return Grid((image / (level + 0.05 * level.max() + 1e-12)).clamp(max=1.1), t1.affine)
