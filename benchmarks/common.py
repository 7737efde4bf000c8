"""Running the command and printing tables."""

import contextlib
import io
import re
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import psutil

from dtidl_bids.cli import app

THREADS = 2


@contextlib.contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def _words(dataset, folder, options):
    return [str(dataset), str(folder / "out"), "participant", "-w", str(folder / "work"), *options.split()]


def command(dataset, folder, options=""):
    return [sys.executable, "-u", "-m", "dtidl_bids", *_words(dataset, folder, options)]


def run(dataset, folder, options=""):
    """Process a dataset into `folder`/out, quietly, and return that."""
    with contextlib.redirect_stdout(io.StringIO()):
        if code := app.main(_words(dataset, folder, options)):
            raise SystemExit(code)
    return folder / "out"


def watch(dataset, folder):
    """A default run in a process of its own: its seconds and peak GB, and the same for each step.

    Memory is the resident size of all its processes together, mapped files included, sampled 20 times a second.
    """
    began, sizes, steps = time.perf_counter(), [], {}
    with psutil.Popen(command(dataset, folder, f"--nprocs {THREADS}"), stdout=subprocess.PIPE, text=True) as job:

        def sample():
            while job.returncode is None:
                with contextlib.suppress(psutil.Error):
                    sizes.append(sum(part.memory_info().rss for part in (job, *job.children(recursive=True))) / 1e9)
                time.sleep(0.05)

        threading.Thread(target=sample, daemon=True).start()
        seen = 0
        for line in job.stdout:
            if step := re.fullmatch(r"sub-\S+  (\w+) +([\d.]+) s\n", line):
                steps[step[1]], seen = (float(step[2]), max(sizes[seen - 1 if seen else 0 :])), len(sizes)
        if code := job.wait():
            raise SystemExit(code)
    return time.perf_counter() - began, max(sizes), steps


def run_parts(*parts):
    """Those named on the command line, or else all."""
    named = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - named.keys():
        raise SystemExit(f"there is no part {min(unknown)}; the parts are {', '.join(named)}")
    for name in sys.argv[1:] or named:
        named[name]()


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))
