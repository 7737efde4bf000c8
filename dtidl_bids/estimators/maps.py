"""What an estimator yields."""

from dataclasses import dataclass, fields, replace

import numpy as np

from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import CPU, map_chunks
from dtidl_bids.core import tensor as algebra

CHUNK_VOXELS = 1 << 14


@dataclass(frozen=True, eq=False)
class TensorMaps:
    """Maps on the input's grid, zero outside the mask. What a method does not estimate is None.

    Diffusivities are in mm^2/s. `tensor` (xx, xy, xz, yy, yz, zz; positive definite) and `v1` are in the axes of
    the b-vectors. FA lies within `fa_uncertainty` of the estimate in about 90% of voxels.
    """

    md: Array
    fa: Array | None = None
    v1: Array | None = None
    tensor: Array | None = None
    ad: Array | None = None
    rd: Array | None = None
    fa_uncertainty: Array | None = None


def from_tensors(tensors: Array) -> TensorMaps:
    # numpy finds eigenvalues on one core.
    chunks = np.array_split(tensors, len(tensors) // CHUNK_VOXELS + 1)
    parts = [present(part) for part in map_chunks(_maps_of, chunks, CPU)]
    return TensorMaps(**{name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def _maps_of(tensors: Array) -> TensorMaps:
    values, vectors = algebra.decompose(tensors)
    return TensorMaps(
        md=values.mean(axis=-1),
        fa=algebra.fractional_anisotropy(values),
        v1=vectors[..., 0],
        tensor=algebra.compose(values, vectors),
        ad=values[..., 0],
        rd=values[..., 1:].mean(axis=-1),
    )


def present(maps: TensorMaps) -> dict[str, Array]:
    return {item.name: values for item in fields(maps) if (values := getattr(maps, item.name)) is not None}


def on_grid(maps: TensorMaps, mask: Array) -> TensorMaps:
    """Maps of the mask's voxels, as volumes."""
    volumes = {name: np.zeros(mask.shape + values.shape[1:], np.float32) for name, values in present(maps).items()}
    voxels = np.flatnonzero(mask)
    for name, values in present(maps).items():
        volumes[name].reshape(-1, *values.shape[1:])[voxels] = values
    return TensorMaps(**volumes)


def within(maps: TensorMaps, mask: Array) -> TensorMaps:
    return TensorMaps(**{name: values[mask] for name, values in present(maps).items()})


def rotated(maps: TensorMaps, rotation: Array) -> TensorMaps:
    # Rotating a tensor is linear in its six elements.
    on_elements = algebra.rotate(np.eye(6), rotation)
    return replace(
        maps,
        v1=None if maps.v1 is None else maps.v1 @ rotation.T,
        tensor=None if maps.tensor is None else maps.tensor @ on_elements,
    )


def tensors_of(maps: TensorMaps) -> Array:
    """The tensors; for a method that gives none, the cylindrical ones with its FA, MD and direction. For scoring."""
    if maps.tensor is not None:
        return maps.tensor
    assert maps.fa is not None and maps.v1 is not None
    excess = (maps.fa / np.sqrt(3 - 2 * maps.fa**2))[..., None]
    return maps.md[..., None] * ((1 - excess) * algebra.IDENTITY + 3 * excess * algebra.dyads(maps.v1))
