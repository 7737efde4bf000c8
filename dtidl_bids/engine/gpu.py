"""Steps take turns on a GPU, since each sizes its work by the memory that it finds free."""

import gc
import hashlib
import os
import socket
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from filelock import FileLock


@contextmanager
def turn(arguments: Iterable[object], locks: Path) -> Iterator[None]:
    """If a GPU is among a step's arguments: wait for it, and hand back torch's cache of its memory afterwards."""
    device = next((item for item in arguments if isinstance(item, torch.device) and item.type == "cuda"), None)
    if device is None:
        yield
        return
    # Nodes share the work folder, and a scheduler calls each job's own GPU number 0.
    which = socket.gethostname(), os.getenv("SLURM_JOB_ID"), os.getenv("CUDA_VISIBLE_DEVICES"), device.index or 0
    with FileLock(locks / f"gpu-{hashlib.sha256(repr(which).encode()).hexdigest()[:12]}"):
        try:
            yield
        finally:
            gc.collect()
            torch.cuda.empty_cache()
