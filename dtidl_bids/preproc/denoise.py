"""MP-PCA denoising (Veraart et al. 2016), with the noise estimator of Cordero-Grande et al. 2019."""

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import CPU, as_float, map_chunks

CHUNK_VALUES = 1 << 20
# Voxels around a mask: a rough one can miss some brain, and the head moves.
MARGIN = 4


def window_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The smallest odd cube, from 5, with more voxels than volumes; wider where the slab is too thin for it."""
    for edge in range(5, max(*shape[:3], 5) + 2, 2):
        window = tuple(min(edge, length) for length in shape[:3])
        if math.prod(window) > max(shape[3], 100):
            break
    return window


def mppca(data: Array, device: torch.device = CPU, mask: Array | None = None) -> tuple[Array, Array]:
    """The denoised (X, Y, Z, volumes) series, and the noise's standard deviation in each voxel.

    Windows overlap by about half and their estimates are averaged, which needs far fewer decompositions than
    one window a voxel. Voxels that the scanner set to zero stay zero and do not count as samples. With a brain
    `mask`, only the windows near it are worked on; voxels in no other keep their values, and get no noise estimate.
    """
    window = window_shape(data.shape)
    volumes = np.moveaxis(data, 3, 0)
    wanted = np.ones(data.shape[:3], dtype=bool) if mask is None else ndimage.binary_dilation(mask, iterations=MARGIN)
    total, (noise, weight) = np.zeros(volumes.shape, np.float32), np.zeros((2, *data.shape[:3]), np.float32)
    windows, taper = _slab_windows(data.shape, window, device)
    # Slab by slab, since windows want a voxel's volumes side by side, and a whole copy so ordered is large.
    for start in _starts(data.shape[0], window[0]):
        slab = slice(start, start + window[0])
        series = as_float(volumes[:, slab], device).flatten(1).T.contiguous()
        near = torch.as_tensor(wanted[slab], device=device).flatten()[windows].any(dim=1)
        sums = _denoise_slab(series, windows[near], taper)
        for target, part in zip((total[:, slab], noise[slab], weight[slab]), sums, strict=True):
            target += part.cpu().numpy().T.reshape(target.shape)
    scale = np.divide(1, weight, out=np.zeros_like(weight), where=weight > 0)
    for volume, original in zip(total, volumes, strict=True):
        volume[:] = np.where(weight > 0, volume * scale, original)
    return np.moveaxis(total, 0, 3), noise * scale


def _starts(length: int, edge: int) -> Array:
    return np.unique(np.append(np.arange(0, length - edge, (edge + 1) // 2), length - edge))


def _slab_windows(shape: tuple[int, ...], window: tuple[int, ...], device: torch.device) -> tuple[Tensor, Tensor]:
    """Flat voxel numbers (windows, voxels), and each voxel's weight, which falls toward the window's faces."""
    corners, offsets, taper = np.zeros(1, dtype=int), np.zeros(1, dtype=int), np.ones(1)
    for length, edge in zip((window[0], *shape[1:3]), window, strict=True):
        corners = np.add.outer(corners * length, _starts(length, edge)).ravel()
        offsets = np.add.outer(offsets * length, np.arange(edge)).ravel()
        taper = np.outer(taper, np.hanning(edge + 2)[1:-1]).ravel()
    return torch.as_tensor(corners[:, None] + offsets, device=device), as_float(taper, device)


def _denoise_slab(series: Tensor, windows: Tensor, taper: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For (voxels, volumes): the weighted sums of the windows' estimates and of their noise, and the weights."""
    measured, total = series.any(dim=1), torch.zeros_like(series)
    noise, weight = torch.zeros((2, len(series)), device=series.device)
    windows = windows[measured[windows].any(dim=1)]

    def denoise(voxels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return voxels, *_denoise_windows(series[voxels], measured[voxels].sum(dim=1))

    chunks = windows.split(max(CHUNK_VALUES // (len(taper) * series.shape[1]), 1)) if len(windows) else ()
    for voxels, clean, sigma in map_chunks(denoise, chunks, series.device):
        total.index_add_(0, voxels.flatten(), (clean * taper[:, None]).flatten(0, 1))
        noise.index_add_(0, voxels.flatten(), (sigma[:, None] * taper).flatten())
        weight.index_add_(0, voxels.flatten(), taper.repeat(len(voxels)))
    return total, noise, weight * measured


def _denoise_windows(windows: Tensor, samples: Tensor) -> tuple[Tensor, Tensor]:
    # The first eigenvalue outweighs the noise by more than float32 can resolve in a clean scan.
    precise = windows.double()
    values, vectors = torch.linalg.eigh(precise.mT @ precise)
    rank, variance = _signal_rank(values.flip(-1).clamp(min=0), samples)
    # On CUDA, torch gives a batched product of rank 1 to Triton, which needs a compiler.
    most = min(max(int(rank.max()), 2), values.shape[-1])
    signal = vectors[..., -most:].float() * (torch.arange(most, 0, -1, device=rank.device) <= rank)[:, None]
    return windows @ signal @ signal.mT, variance.sqrt().float()


def _signal_rank(values: Tensor, samples: Tensor) -> tuple[Tensor, Tensor]:
    """The fewest components whose removal leaves eigenvalues no wider than the Marchenko-Pastur law allows."""
    volumes = values.shape[-1]
    short, long = samples.clamp(max=volumes)[:, None], samples.clamp(min=volumes)[:, None]
    kept = torch.arange(volumes, device=values.device)
    left = (short - kept).clamp(min=1)
    from_mean = values.flip(-1).cumsum(-1).flip(-1) / left / long
    from_width = (values - values.gather(1, short - 1)) / long / (4 * (left / (long - kept)).sqrt())
    is_noise = (from_width <= from_mean) | (kept >= short - 1)
    rank = is_noise.int().argmax(dim=1, keepdim=True)
    return rank.clamp(min=1), from_mean.gather(1, rank)[:, 0]
