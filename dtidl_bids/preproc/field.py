"""An off-resonance field, and carrying it to the scan that it is to correct."""

from dataclasses import dataclass

import numpy as np
import torch

from dtidl_bids.base.types import Array
from dtidl_bids.compute import sampling
from dtidl_bids.compute.device import CPU, as_float
from dtidl_bids.compute.filters import gaussian
from dtidl_bids.core.encoding import Encoding
from dtidl_bids.core.frames import voxel_sizes
from dtidl_bids.core.scan import Scan
from dtidl_bids.preproc.contrasts import register_contrasts
from dtidl_bids.preproc.geometry import MIN_JACOBIAN, Pose, Space
from dtidl_bids.preproc.series import Series


@dataclass(frozen=True, eq=False)
class Field:
    """Hz over the undistorted head, with an image of that head on the same grid."""

    hz: Array
    anatomy: Array
    affine: Array
    # Where it was fitted to opposed images: the least correlation of one's detail with the first's, once unwarped.
    agreement: float = 1.0

    @classmethod
    def of_images(cls, hz: Array, unwarped: Array, affine: Array) -> "Field":
        anatomy, sizes = unwarped.mean(axis=-1), voxel_sizes(affine)
        roots = as_float(np.moveaxis(unwarped, 3, 0).clip(0), CPU).sqrt()
        detail = (gaussian(roots, list(2 / sizes)) - gaussian(roots, list(6 / sizes))).numpy()
        seen = _head(anatomy) & (unwarped > 0).all(axis=-1)
        return cls(hz, anatomy, affine, float(np.nan_to_num(np.corrcoef(detail[:, seen])[0].min())))

    def spread(self) -> float:
        """Its standard deviation in the head, in Hz."""
        return float(self.hz[_head(self.anatomy)].std())


def _head(anatomy: Array) -> Array:
    return anatomy > anatomy.mean()


def unfold(hz: Array, encodings: list[Encoding]) -> Array:
    """The field, flattened just enough wherever it would make voxels change places under one of the encodings."""
    for encoding in (encoding for encoding in encodings if encoding.voxels_per_hz):
        axis = encoding.phase_axis or 0
        ramp = (1 - MIN_JACOBIAN) * np.arange(hz.shape[axis])
        position = np.moveaxis(hz, axis, -1) * encoding.voxels_per_hz + ramp
        upper = np.maximum.accumulate(position, axis=-1)
        lower = np.minimum.accumulate(position[..., ::-1], axis=-1)[..., ::-1]
        hz = np.moveaxis(((upper + lower) / 2 - ramp) / encoding.voxels_per_hz, -1, axis)
    return hz.astype(np.float32)


def carry(field: Field, b0: Scan, mask: Array, seed: int = 0, device: torch.device = CPU) -> tuple[Array, float]:
    """The field on the grid and at the head position of a one-volume scan, and by how much it improves their match.

    That is negative if the field's sign, or the polarity in a sidecar, is wrong.
    """
    space, rng = Space(b0.data.shape[:3], b0.affine), np.random.default_rng(seed)
    points = space.to_points(sampling.grid_points(space.shape, device))
    source, to_source = (
        as_float(np.stack([field.hz, field.anatomy]), device),
        np.linalg.inv(space.from_voxels(field.affine)),
    )

    def placed(rigid: Array) -> tuple[Array, torch.Tensor]:
        hz, anatomy = sampling.linear(source, sampling.transform(as_float(to_source @ rigid, device), points))
        return unfold(hz.cpu().numpy(), [b0.encoding]), anatomy

    def register(hz: Array | None, anatomy: torch.Tensor, sigmas_mm: tuple[float, ...]) -> tuple[Array, float]:
        unwarped = Series.of([b0], hz, device).preview(np.arange(1), [Pose.still()])[0]
        return register_contrasts(unwarped, anatomy, space, mask, sigmas_mm, rng)

    rigid = np.eye(4)
    for sigmas_mm in ((5.0, 3.0), (2.0,), (1.5,)):
        step, corrected = register(*placed(rigid), sigmas_mm)
        rigid = rigid @ step
    hz, anatomy = placed(rigid)
    return hz, corrected - register(None, anatomy, (3.0, 1.5))[1]
