"""Removing Gibbs ringing by local sub-voxel shifts (Kellner et al. 2016)."""

import numpy as np
import torch
from torch import Tensor

from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import CPU, as_float, map_chunks

# To each side. The shift is then known to 1/40 voxel; finer steps change the result by far less than the noise.
SHIFTS = 10
# Oscillation is summed over this many steps, starting one voxel away so that the edge itself does not count.
WINDOW = 3
_REACH = WINDOW + 1
_INDEX_BITS = 63
# In smaller chunks, threads spend their time waiting for Python's lock.
CPU_CHUNK_VALUES = 1 << 20
GPU_CHUNK_VALUES = 1 << 26


def unring(data: Array, slice_axis: int = 2, device: torch.device = CPU) -> Array:
    """Unring each slice of an (X, Y, Z, volumes) series. Voxels that the scanner set to zero stay zero."""
    result = np.empty_like(data, dtype=np.float32)
    source, target = (np.moveaxis(array, (3, slice_axis), (0, 1)) for array in (data, result))
    rows, columns = source.shape[2:]
    share = as_float(_row_share(rows, columns), device)
    shifters = [_shift_matrix(length, device) for length in (rows, columns)]
    measured = torch.as_tensor(source.any(axis=0), device=device)

    def unring_volume(volume: Array) -> Array:
        slices = as_float(volume, device)
        across_rows = torch.fft.irfft2(torch.fft.rfft2(slices) * share, s=(rows, columns))
        first = _unring_lines(across_rows.mT, measured.any(dim=1), shifters[0]).mT
        second = _unring_lines(slices - across_rows, measured.any(dim=2), shifters[1])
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


def _shift_matrix(length: int, device: torch.device) -> Tensor:
    """A line times this gives every shifted copy, wrapped around at both ends: (length, shifts * padded length)."""
    ramps = np.exp(2j * np.pi * np.fft.rfftfreq(length) * _shifts()[:, None])
    copies = np.fft.irfft(np.fft.rfft(np.eye(length))[:, None] * ramps, length)
    padded = copies[..., np.arange(-_REACH, length + _REACH) % length]
    return as_float(padded.reshape(length, -1), device)


def _unring_lines(slices: Tensor, wanted: Tensor, shifter: Tensor) -> Tensor:
    result = torch.zeros_like(slices)
    values = CPU_CHUNK_VALUES if slices.device.type == "cpu" else GPU_CHUNK_VALUES
    shifts = as_float(_shifts(), slices.device)
    chunks = slices[wanted].split(max(values // shifter.shape[1], 1))
    result[wanted] = torch.cat([_least_oscillating(chunk, shifter, shifts) for chunk in chunks])
    return result


def _least_oscillating(lines: Tensor, shifter: Tensor, shifts: Tensor) -> Tensor:
    length = lines.shape[1]
    copies = (lines @ shifter).unflatten(1, (len(shifts), -1))
    steps = (copies[..., 1:] - copies[..., :-1]).abs_()
    oscillation = (steps[..., :-2] + steps[..., 1:-1]).add_(steps[..., 2:])
    # Positive floats sort as their bits do; with the shift's number in the last bits, amin does argmin's work
    # several times faster.
    numbers = torch.arange(len(shifts), dtype=torch.int32, device=lines.device)[:, None]
    least = oscillation.view(torch.int32).bitwise_and_(~_INDEX_BITS).bitwise_or_(numbers).amin(dim=1)
    best = (torch.minimum(least[:, :length], least[:, _REACH + 1 :]) & _INDEX_BITS).long()
    shift = shifts[best]
    here = best * copies.shape[2] + torch.arange(_REACH, _REACH + length, device=lines.device)
    flat = copies.flatten(1)
    return torch.lerp(flat.gather(1, here), flat.gather(1, here - shift.sign().long()), shift.abs())
