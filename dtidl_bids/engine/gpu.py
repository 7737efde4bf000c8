"""Steps take turns on a GPU, since each sizes its work by the memory that it finds free."""

import gc
import hashlib
import os
import socket
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import torch
from filelock import FileLock

from dtidl_bids.compute.device import repeatable


@dataclass(frozen=True)
class Lent:
    """As a step's argument: a GPU that a program of that step uses, and torch does not."""

    device: torch.device


def claim(arguments: Iterable[object]) -> torch.device | Lent | None:
    """The GPU among a step's arguments."""
    for item in arguments:
        device = item.device if isinstance(item, Lent) else item
        if isinstance(item, torch.device | Lent) and isinstance(device, torch.device) and device.type == "cuda":
            return item
    return None


@contextmanager
def turn(arguments: Iterable[object], locks: Path) -> Iterator[None]:
    """If a GPU is among a step's arguments: wait for it, and hand back torch's cache of its memory afterwards."""
    claimed = claim(arguments)
    if claimed is None:
        yield
        return
    device = claimed.device if isinstance(claimed, Lent) else claimed
    # Nodes share the work folder, and a scheduler calls each job's own GPU number 0.
    which = socket.gethostname(), os.getenv("SLURM_JOB_ID"), os.getenv("CUDA_VISIBLE_DEVICES"), device.index or 0
    with FileLock(locks / f"gpu-{hashlib.sha256(repr(which).encode()).hexdigest()[:12]}"), repeatable(device):
        try:
            yield
        finally:
            gc.collect()
            torch.cuda.empty_cache()
