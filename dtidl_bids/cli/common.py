"""What both commands share: argument types, the thread budget, and turning errors into exit codes."""

import argparse
import io
import math
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

from threadpoolctl import threadpool_limits

from dtidl_bids.base.errors import IO_ERROR, DtidlError, UsageError

INTERRUPTED = 130
LIBRARY_FOLDERS = ("MPLCONFIGDIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "NIPYPE_CONFIG_DIR", "DIPY_HOME")


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def at_least(lowest: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not text.strip().isdecimal() or int(text) < lowest:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {lowest} up")
        return int(text)

    return whole_number


def non_negative(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 <= number < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 up")
    return number


def limit_threads(threads: int) -> None:
    """Libraries read these as they load, and worker processes inherit them. Those loaded already are told."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = str(threads)
    # Idle threads would spin, and on cores that other jobs use too, keep the busy ones from running.
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    threadpool_limits(threads)
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(threads)


def exit_code(command: Callable[[], int]) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Compute nodes often have an ASCII locale, and names have accents.
        sys.stdout.reconfigure(errors="backslashreplace")
    # Or torch would compile some CUDA kernels with Triton, and few nodes and containers have a compiler.
    os.environ.setdefault("TORCH_DISABLE_NATIVE_JIT", "1")
    try:
        with _open_home():
            return command()
    except DtidlError as error:
        print(f"error: {error}", file=sys.stderr)
        return error.exit_code
    except OSError as error:
        print(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}", file=sys.stderr)
        return IO_ERROR
    except KeyboardInterrupt:
        print("interrupted; the same command goes on from here", file=sys.stderr)
        return INTERRUPTED


@contextmanager
def _open_home() -> Iterator[None]:
    """Libraries look into the home folder as they load, and write there. Nothing in it is needed."""
    before = {name: os.environ.get(name) for name in ("HOME", *LIBRARY_FOLDERS)}
    closed = [name for name, folder in before.items() if folder and not _can_write(folder)]
    home = before["HOME"] or "/nonexistent"
    if not closed and os.access(home, os.W_OK | os.X_OK):
        yield
        return
    with tempfile.TemporaryDirectory(prefix="dtidl-home-") as scratch:
        changes = dict.fromkeys([*closed, "MPLCONFIGDIR"], scratch)
        # One that can be read may hold the user's templates and packages.
        changes["HOME"] = home if os.access(home, os.R_OK | os.X_OK) else scratch
        os.environ.update(changes)
        try:
            yield
        finally:
            for name in changes:
                del os.environ[name]
            os.environ.update({name: value for name, value in before.items() if value is not None})


def _can_write(folder: str) -> bool:
    """Or make."""
    nearest = next(path for path in (Path(folder), *Path(folder).parents, Path("/")) if os.access(path, os.F_OK))
    return os.access(nearest, os.W_OK | os.X_OK)
