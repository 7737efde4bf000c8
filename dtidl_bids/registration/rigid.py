"""Rigid alignment of a T1w to a diffusion scan.

Every shift is tried at each of some turns, by Fourier transforms, so the headers need be right about neither. The best
are refined until the scan's contrasts explain as much as they can of the T1w's variance in the brain.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from nibabel.affines import apply_affine, from_matvec
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation
from torch import Tensor

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import as_float
from dtidl_bids.compute.filters import masked_gaussian
from dtidl_bids.compute.optimise import minimise
from dtidl_bids.compute.rigid import Nudge
from dtidl_bids.compute.sampling import grid_points, inside, transform
from dtidl_bids.core.volume import Volume
from dtidl_bids.registration.contrast import B0, SHADING_MM, T1_MM, TISSUE, Diffusion, Grid, flattened

SEARCH_MM = 5.0
# Degrees about x, y and z.
TURNS = ((-32, -16, 0, 16, 32), (-16, 0, 16), (-16, 0, 16))
REFINED_STARTS = 5
# The dark skull around the brain is a guide from afar.
SKULL_MM = 5.0
# Of the brain, within the T1w's field of view.
MIN_SEEN = 0.5
# Of the detail. A head's own T1w gives 0.8 or more, even on a distorted scan; another's or a mirrored one, 0.4 to 0.5.
MIN_CORRELATION = 0.6


@dataclass(frozen=True, eq=False)
class Rigid:
    """`matrix` takes points of the scan to the T1w."""

    matrix: Array
    correlation: float

    @property
    def sound(self) -> bool:
        return self.correlation >= MIN_CORRELATION

    @property
    def complaint(self) -> str:
        return (
            f"their detail correlates by only {self.correlation:.2f}; "
            "check that it shows this head, and that neither image is mirrored"
        )


@dataclass(frozen=True, eq=False)
class Lesion:
    mask: Volume
    on_t1w: bool


def lesion_on(shape: tuple[int, ...], affine: Array, lesions: Sequence[Lesion], to_t1w: Array | None) -> Array:
    """All of them on a grid of the scan. Those of the T1w are left out while it has no place."""
    found = np.zeros(shape[:3], dtype=bool)
    for lesion in lesions:
        if not lesion.on_t1w or to_t1w is not None:
            found |= lesion.mask.on_grid(shape, to_t1w @ affine if lesion.on_t1w else affine) >= 0.5
    return found


def align(scan: Diffusion, t1: Volume, lesions: Sequence[Lesion] = (), any_contrast: bool = False) -> Rigid:
    """With `any_contrast`, `t1` may be a FLAIR, or an image whose fluid is bright."""
    if t1.data.max() <= 0:
        raise DataError("it holds no signal")
    image = Grid.of(t1.binned(T1_MM), scan.images.values.device)
    contrasts, flat = Grid(scan.contrasts(), scan.images.affine), flattened(image)
    outside = ndimage.distance_transform_edt(~scan.mask, contrasts.sizes)

    def without_lesions(region: Array, matrix: Array | None) -> Array:
        lesion = lesion_on(region.shape, contrasts.affine, lesions, matrix)
        return region & ~ndimage.binary_dilation(lesion, iterations=2) if lesion.any() else region

    near, coarse = without_lesions(outside <= SKULL_MM, None), (contrasts.blurred(3.5), flat.blurred(3.5))
    starts = [np.eye(4)]
    for channel in (TISSUE, B0) if any_contrast else (TISSUE,):
        starts += _search(Grid(coarse[0].values[channel], contrasts.affine), near, coarse[1])
    tried = [_Fit(*coarse, without_lesions(near, start), 4000, start).refined() for start in starts]
    found = max(tried, key=lambda rigid: rigid.correlation)
    # Within the brain alone, which a stripped T1w shows as any other does.
    deep = ndimage.binary_erosion(scan.mask, border_value=1)
    for sigma_mm, count in ((2.0, 20000), (1.0, 60000), (1.0, 60000)):
        region = without_lesions(deep, found.matrix)
        level = _shading(image, found.matrix, region, contrasts.affine)
        found = _Fit(contrasts.blurred(sigma_mm), image.blurred(sigma_mm), region, count, found.matrix, level).refined()
    # Any two brains agree in their large parts. Only one's own agrees in the folds.
    region = ndimage.binary_erosion(region, iterations=2, border_value=1) if region.any() else region
    return Rigid(
        found.matrix, _Fit(contrasts.detail(), image.detail(), region, count, found.matrix, level).correlation()
    )


def _shading(t1: Grid, matrix: Array, region: Array, affine: Array) -> Grid:
    """The T1w's local level in a region of the scan's grid."""
    device = t1.values.device
    values = t1.at(transform(as_float(matrix @ affine, device), grid_points(region.shape, device)))
    weights = as_float(region, device) * (values > 0)
    level = masked_gaussian(values, weights, list(SHADING_MM / Grid(values, affine).sizes))
    return Grid(torch.where(level > 0, level, level.max() + 1e-12), affine)


def _search(tissue: Grid, region: Array, t1: Grid) -> list[Array]:
    """The poses at which the two correlate best in the region."""
    device = t1.values.device
    corners = apply_affine(t1.affine, list(itertools.product(*((0, length - 1) for length in t1.values.shape))))
    shape = tuple(fft.next_fast_len(int(max(mm + 30, 240) / SEARCH_MM)) for mm in np.ptp(corners, axis=0))
    offsets, centre = (
        SEARCH_MM * grid_points(shape, device),
        apply_affine(tissue.affine, np.argwhere(region).mean(axis=0)),
    )
    points, lengths = offsets + as_float(corners.min(axis=0), device), as_float(SEARCH_MM * np.array(shape), device)
    theirs = t1.at(points) * inside(t1.voxels(points), t1.values.shape)
    spectra = torch.fft.rfftn(torch.stack([theirs, theirs.square()]), dim=(1, 2, 3))
    own, poses = Grid(torch.stack([as_float(region, device), tissue.values]), tissue.affine), []
    # The brain's centre lies at the grid's first corner, and its other side wraps around.
    offsets = (offsets + lengths / 2) % lengths - lengths / 2
    for degrees in itertools.product(*TURNS):
        turn = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
        points = transform(as_float(from_matvec(turn.T, centre), device), offsets)
        weight, value = own.at(points) * inside(own.voxels(points), region.shape)
        weight = weight / weight.sum()
        kernels = torch.stack([weight, weight * (value - (weight * value).sum())])
        plain, centred = torch.fft.rfftn(kernels, dim=(1, 2, 3)).conj()
        products = torch.stack([spectra[0] * plain, spectra[1] * plain, spectra[0] * centred])
        mean, square, cross = torch.fft.irfftn(products, shape, dim=(1, 2, 3))
        scores = cross / (square - mean.square() + 1e-3).sqrt()
        place = corners.min(axis=0) + SEARCH_MM * np.array(np.unravel_index(int(scores.argmax()), shape))
        poses.append((scores.max().item(), from_matvec(turn, place - turn @ centre)))
    return [matrix for _, matrix in sorted(poses, key=lambda pose: -pose[0])[:REFINED_STARTS]]


class _Fit:
    def __init__(
        self, contrasts: Grid, t1: Grid, region: Array, count: int, start: Array, level: Grid | None = None
    ) -> None:
        rng, device, voxels = np.random.default_rng(0), t1.values.device, np.argwhere(region)
        if not len(voxels):
            raise DataError("too little of the brain is in view and outside lesions")
        # Off the voxel centres, so that no shift is interpolated best.
        jittered = voxels[np.sort(rng.integers(len(voxels), size=count))] + rng.uniform(-0.5, 0.5, (count, 3))
        points = as_float(apply_affine(contrasts.affine, jittered), device)
        self.t1, self.start, self.placed = t1, start, transform(as_float(start, device), points)
        self.seen = inside(t1.voxels(self.placed), t1.values.shape).float()
        self.gain = 1 / level.at(points) if level else torch.ones_like(self.seen)
        features = self._centred(contrasts.at(points))
        variances, axes = torch.linalg.eigh(features @ features.T)
        self.basis = (axes / (variances + 1e-4 * variances[-1] + 1e-12).sqrt()).T @ features

    def _centred(self, values: Tensor) -> Tensor:
        return (values - (values * self.seen).sum(dim=-1, keepdim=True) / (self.seen.sum() + 1e-6)) * self.seen

    def _explained(self, points: Tensor) -> Tensor:
        values = self._centred((self.t1.at(points) * self.gain).clamp(max=1.6))
        return (self.basis @ values).square().sum() / (values.square().sum() + 1e-6)

    def correlation(self) -> float:
        return self._explained(self.placed).item() ** 0.5 if self.seen.mean() >= MIN_SEEN else 0.0

    def refined(self) -> Rigid:
        if not self.correlation():
            return Rigid(self.start, 0.0)
        nudge = Nudge(self.placed.mean(dim=0))

        def cost() -> Tensor:
            return -100 * self._explained(transform(nudge.tensor(), self.placed))

        minimise(cost, [nudge.unknowns], iterations=25)
        return Rigid(nudge.matrix() @ self.start, (-cost().item() / 100) ** 0.5)
