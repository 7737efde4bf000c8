"""What both commands share: argument types, the thread budget, and turning errors into exit codes."""

import argparse
import io
import math
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

from threadpoolctl import threadpool_limits

from dtidl_bids.base.errors import IO_ERROR, DtidlError, UsageError

INTERRUPTED = 130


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
    threadpool_limits(threads)
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(threads)


def exit_code(command: Callable[[], int]) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Compute nodes often have an ASCII locale, and names have accents.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _font_cache():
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
def _font_cache() -> Iterator[None]:
    """Matplotlib writes into the home folder, and complains in every process where it cannot."""
    if "MPLCONFIGDIR" in os.environ or os.access(os.environ.get("HOME", "/nonexistent"), os.W_OK):
        yield
        return
    with tempfile.TemporaryDirectory(prefix="dtidl-fonts-") as os.environ["MPLCONFIGDIR"]:
        try:
            yield
        finally:
            del os.environ["MPLCONFIGDIR"]
