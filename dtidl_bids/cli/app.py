"""`dtidl-bids`."""

import shlex
import sys
from collections.abc import Sequence

from dtidl_bids.base.errors import UnknownLevelError
from dtidl_bids.base.loading import load_module
from dtidl_bids.cli import options
from dtidl_bids.cli.common import exit_code, limit_threads
from dtidl_bids.engine import allocation

LEVELS = ("participant", "group")
MAX_DEFAULT_THREADS = 8


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)

    def run() -> int:
        arguments = options.parse(words)
        if arguments.analysis_level not in LEVELS:
            raise UnknownLevelError(
                f"there is no analysis level {arguments.analysis_level!r}; use participant or group"
            )
        arguments.command_line = shlex.join(["dtidl-bids", *words])
        arguments.nprocs = arguments.nprocs or allocation.cores()
        arguments.threads_stated = bool(arguments.omp_nthreads)
        arguments.omp_nthreads = arguments.omp_nthreads or min(arguments.nprocs, MAX_DEFAULT_THREADS)
        limit_threads(min(arguments.omp_nthreads, arguments.nprocs))
        return load_module(f"dtidl_bids.cli.{arguments.analysis_level}").run(arguments)

    return exit_code(run)
