"""Choosing the compute device, and how much fits on it."""

import logging
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import ModuleType
from typing import TypeVar

import numpy as np
import torch

from dtidl_bids.base.errors import UsageError
from dtidl_bids.base.loading import load_module
from dtidl_bids.base.types import Array

CPU = torch.device("cpu")
CPU_WORKING_BYTES = 1 << 30
CUDA_NEEDS = (
    "Its CUDA 13 build needs a Turing or later GPU and driver 580; "
    "for older ones install its CUDA 12.6 build (see docs/clusters.md)"
)
GPU_IS_HELD = "Another process holds it in exclusive-process mode"

Item = TypeVar("Item")
Result = TypeVar("Result")


def resolve_device(name: str) -> torch.device:
    device, warning = choose_device(name)
    if warning:
        logging.getLogger(__name__).warning("warning: %s", warning)
    return device


def choose_device(name: str, probe: Callable[[torch.device], str] | None = None) -> tuple[torch.device, str]:
    """`auto` takes CUDA where it works, and warns where a GPU does not. A device named works or is an error.

    `probe` is a way to call `fault_of` in another process, since the one that does so holds the GPU until it ends.
    """
    kind, _, index = name.partition(":")
    if name not in ("auto", "cpu") and (kind != "cuda" or (index and not index.isdigit())):
        raise UsageError(f"--device {name}: expected auto, cpu, cuda or cuda:N")
    if name == "cpu" or (name == "auto" and not torch.cuda.device_count()):
        return CPU, ""
    if int(index or 0) >= torch.cuda.device_count():
        raise UsageError(f"--device {name}: torch {torch.__version__} sees {torch.cuda.device_count()} CUDA devices")
    device = torch.device("cuda" if name == "auto" else name)
    if (fault := (probe or fault_of)(device)) and name != "auto":
        raise UsageError(f"--device {name}: {fault}")
    return (CPU, f"The CPU is used, because {fault}.") if fault else (device, "")


def fault_of(device: torch.device) -> str:
    """torch counts a GPU that its kernels or the driver cannot serve, so only running something tells."""
    try:
        with repeatable(device), warnings.catch_warnings(action="ignore"):
            ones = torch.ones((1, 1, 3, 3, 3), device=device)
            (torch.nn.functional.conv3d(ones, ones, padding=1) @ ones).sum().item()
    except (RuntimeError, AssertionError) as error:
        cause = str(error).strip().partition("\n")[0]
        remedy = GPU_IS_HELD if "busy or unavailable" in cause else CUDA_NEEDS
        return f"torch {torch.__version__} cannot run on the GPU ({cause}). {remedy}"
    return ""


@contextmanager
def repeatable(device: torch.device) -> Iterator[None]:
    """On a GPU, sum in a fixed order. Otherwise index_add, and the gradient of every look-up, add as threads arrive."""
    if device.type != "cuda":
        yield
        return
    # cuBLAS reads this when it is first used; the value is from its manual's "Results reproducibility".
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    enabled = torch.are_deterministic_algorithms_enabled()
    warned = torch.is_deterministic_algorithms_warn_only_enabled()
    # Some calls have no such kernel, and need none here: a median's index is not used, nor the gradient of
    # grid_sample in its image.
    torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"(grid_sampler|(nan)?median).* does not have a deterministic")
            yield
    finally:
        torch.use_deterministic_algorithms(enabled, warn_only=warned)


def as_float(array: Array, device: torch.device) -> torch.Tensor:
    return torch.as_tensor(np.ascontiguousarray(array), dtype=torch.float32, device=device)


def compiled_serves(*tensors: torch.Tensor) -> bool:
    """Whether a compiled kernel can take these in place of torch."""
    return all(part.is_cpu and part.dtype == torch.float32 and not part.requires_grad for part in tensors)


def kernels(package: str = "compute") -> ModuleType:
    # numba takes a while to load, and planning needs none of it.
    return load_module(f"dtidl_bids.{package}.compiled")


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


def short_type(device: torch.device) -> torch.dtype | None:
    """bfloat16 where the hardware has it. Its range is that of float32, so the loss needs no scaling."""
    if device.type == "cuda":
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else None
    return torch.bfloat16 if torch.cpu._is_amx_tile_supported() or torch.cpu._is_avx512_bf16_supported() else None
