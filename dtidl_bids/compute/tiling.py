"""Running a local operation on a volume too large for memory, without seams."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from dtidl_bids.base.types import Array


def bounding_box(mask: Array, margin: int = 0) -> tuple[slice, ...]:
    spans = [np.flatnonzero(mask.any(axis=tuple({0, 1, 2} - {axis}))) for axis in range(3)]
    return tuple(slice(max(int(span[0]) - margin, 0), int(span[-1]) + 1 + margin) for span in spans)


def tiled(
    operation: Callable[..., Tensor], inputs: Sequence[Tensor], halo: int, max_voxels: int | None, align: int = 1
) -> Tensor:
    """`operation(*inputs)`, computed in tiles over the last three axes.

    The result is that of one pass if no output voxel depends on inputs more than `halo` voxels away. Tiles
    start at multiples of `align`, for operations that pool or cut patches.
    """
    shape = inputs[0].shape[-3:]
    if max_voxels is None or math.prod(shape) <= max_voxels:
        return operation(*inputs)
    result, halo = None, math.ceil(halo / align) * align
    for core in itertools.product(*_split(shape, halo, max_voxels, align)):
        padded = [slice(max(part.start - halo, 0), part.stop + halo) for part in core]
        inner = [slice(c.start - p.start, c.stop - p.start) for c, p in zip(core, padded, strict=True)]
        tile = operation(*(tensor[..., padded[0], padded[1], padded[2]] for tensor in inputs))
        if result is None:
            packed = tile.ndim == 5 and tile.shape[1] > 1 and tile.stride(1) == 1
            layout = torch.channels_last_3d if packed else torch.contiguous_format
            result = torch.empty((*tile.shape[:-3], *shape), dtype=tile.dtype, device=tile.device, memory_format=layout)
        result[..., core[0], core[1], core[2]] = tile[..., inner[0], inner[1], inner[2]]
    assert result is not None
    return result


def _split(shape: Sequence[int], halo: int, max_voxels: int, align: int) -> list[list[slice]]:
    counts = [1, 1, 1]
    while True:
        cores = [math.ceil(length / count / align) * align for length, count in zip(shape, counts, strict=True)]
        voxels = math.prod(min(core + 2 * halo, length) for core, length in zip(cores, shape, strict=True))
        if voxels <= max_voxels or max(cores) <= max(halo, align):
            break
        counts[cores.index(max(cores))] += 1
    return [
        [slice(start, min(start + core, length)) for start in range(0, length, core)]
        for core, length in zip(cores, shape, strict=True)
    ]
