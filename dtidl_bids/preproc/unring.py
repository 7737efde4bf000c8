"""Removing Gibbs ringing by local sub-voxel shifts (Kellner et al. 2016)."""

import numpy as np
import torch
from torch import Tensor

from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import CPU, as_float, compiled_serves, kernels, map_chunks

# To each side. The shift is then known to 1/40 voxel; finer steps change the result by far less than the noise.
SHIFTS = 10
# Oscillation is summed over this many steps, starting one voxel away so that the edge itself does not count.
WINDOW = 3
# The compiled kernel is written out for this number, and for that window.
SAMPLED_SHIFTS = 7
_REACH = WINDOW + 1
_INDEX_BITS = 63
# In smaller chunks, threads spend their time waiting for Python's lock.
CPU_CHUNK_VALUES = 1 << 15
GPU_CHUNK_VALUES = 1 << 21


def unring(data: Array, slice_axis: int = 2, device: torch.device = CPU) -> Array:
    """Unring each slice of an (X, Y, Z, volumes) series. Voxels that the scanner set to zero stay zero."""
    result = np.empty_like(data, dtype=np.float32)
    source, target = (np.moveaxis(array, (3, slice_axis), (0, 1)) for array in (data, result))
    rows, columns = source.shape[2:]
    share = as_float(_row_share(rows, columns), device)
    measured = torch.as_tensor(source.any(axis=0), device=device)

    def unring_volume(volume: Array) -> Array:
        slices = as_float(volume, device)
        across_rows = torch.fft.irfft2(torch.fft.rfft2(slices) * share, s=(rows, columns))
        first = _unring_lines(across_rows.mT, measured.any(dim=1)).mT
        second = _unring_lines(slices - across_rows, measured.any(dim=2))
        return ((first + second) * measured).cpu().numpy()

    for number, volume in enumerate(map_chunks(unring_volume, source, device)):
        target[number] = volume
    return result


def _row_share(rows: int, columns: int) -> Array:
    """The part of each spatial frequency that is unrung along the first axis; the rest goes to the second."""
    first = 1 + np.cos(2 * np.pi * np.fft.fftfreq(rows))[:, None]
    second = 1 + np.cos(2 * np.pi * np.fft.rfftfreq(columns))
    return (second + 1e-12) / (first + second + 2e-12)


def _shifts() -> Array:
    """Smallest first, so that a tie goes to the smallest."""
    return np.array(sorted(range(-SHIFTS, SHIFTS + 1), key=abs)) / (2 * SHIFTS)


def _sampled_shifts() -> Array:
    """Chebyshev's. A shifted line is so smooth in the shift that a polynomial through these gives it to 1e-4."""
    return np.cos(np.pi * (np.arange(SAMPLED_SHIFTS) + 0.5) / SAMPLED_SHIFTS) / 2


def _blend() -> Array:
    """From the sampled shifts to all."""
    return np.vander(_shifts(), SAMPLED_SHIFTS) @ np.linalg.inv(np.vander(_sampled_shifts(), SAMPLED_SHIFTS))


def _unring_lines(slices: Tensor, wanted: Tensor) -> Tensor:
    length, device, result = slices.shape[-1], slices.device, torch.zeros_like(slices)
    phases = as_float(2 * np.pi * np.fft.rfftfreq(length) * _sampled_shifts()[:, None], device)
    ramps, blend, shifts = (
        torch.polar(torch.ones_like(phases), phases),
        as_float(_blend(), device),
        as_float(_shifts(), device),
    )

    def unring_chunk(lines: Tensor) -> Tensor:
        samples = torch.fft.irfft(torch.fft.rfft(lines)[:, None] * ramps, length).contiguous()
        if compiled_serves(samples):
            return torch.from_numpy(
                kernels("preproc").least_oscillating(samples.numpy(), blend.numpy(), shifts.numpy())
            )
        return _least_oscillating(samples, blend, shifts)

    if len(lines := slices[wanted]):
        values = CPU_CHUNK_VALUES if slices.is_cpu else GPU_CHUNK_VALUES
        result[wanted] = torch.cat([unring_chunk(chunk) for chunk in lines.split(max(values // length, 1))])
    return result


def _least_oscillating(samples: Tensor, blend: Tensor, shifts: Tensor) -> Tensor:
    length, device = samples.shape[2], samples.device
    copies = blend @ samples[..., torch.arange(-_REACH, length + _REACH, device=device) % length]
    steps = (copies[..., 1:] - copies[..., :-1]).abs_()
    oscillation = (steps[..., :-2] + steps[..., 1:-1]).add_(steps[..., 2:])
    # Positive floats sort as their bits do; with the shift's number in the last bits, amin does argmin's work
    # several times faster.
    numbers = torch.arange(len(shifts), dtype=torch.int32, device=device)[:, None]
    least = oscillation.view(torch.int32).bitwise_and_(~_INDEX_BITS).bitwise_or_(numbers).amin(dim=1)
    best = (torch.minimum(least[:, :length], least[:, _REACH + 1 :]) & _INDEX_BITS).long()
    shift = shifts[best]
    here = best * copies.shape[2] + torch.arange(_REACH, _REACH + length, device=device)
    flat = copies.flatten(1)
    return torch.lerp(flat.gather(1, here), flat.gather(1, here - shift.sign().long()), shift.abs())
