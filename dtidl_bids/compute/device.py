"""Choosing the compute device, and how much fits on it."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import torch

from dtidl_bids.base.errors import UsageError
from dtidl_bids.base.types import Array

CPU = torch.device("cpu")
CPU_WORKING_BYTES = 1 << 30

Item = TypeVar("Item")
Result = TypeVar("Result")


def resolve_device(name: str) -> torch.device:
    """`auto` takes CUDA where there is one; a device asked for by name exists or is an error."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kind, _, index = name.partition(":")
    if name != "cpu" and (kind != "cuda" or (index and not index.isdigit())):
        raise UsageError(f"--device {name}: expected auto, cpu, cuda or cuda:N")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise UsageError(f"--device {name}: torch {torch.__version__} sees {torch.cuda.device_count()} CUDA devices")
    return torch.device(name)


def as_float(array: Array, device: torch.device) -> torch.Tensor:
    return torch.as_tensor(np.ascontiguousarray(array), dtype=torch.float32, device=device)


def voxel_budget(device: torch.device, bytes_per_voxel: int) -> int:
    """How many voxels to work on at once: half of a GPU's free memory, or a fixed share of the host's."""
    available = torch.cuda.mem_get_info(device)[0] // 2 if device.type == "cuda" else CPU_WORKING_BYTES
    return max(available // bytes_per_voxel, 1)


def map_chunks(work: Callable[[Item], Result], chunks: Iterable[Item], device: torch.device) -> Iterator[Result]:
    """`map`, with one CPU thread a chunk: torch runs batched LAPACK and small kernels on a single core."""
    threads = torch.get_num_threads()
    if device.type != "cpu" or threads == 1:
        yield from map(work, chunks)
        return
    try:
        with ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,)) as pool:
            yield from pool.map(work, chunks)
    finally:
        torch.set_num_threads(threads)
