"""Running the command as a user does, in a process of its own."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import time
from multiprocessing.connection import wait

import psutil
import pytest

OWN_NAMESPACES = ["unshare", "--map-root-user", "--mount", "--net"]


def can_mount():
    probe = [*OWN_NAMESPACES, "mount", "-t", "tmpfs", "tmpfs", "/tmp"]
    return bool(shutil.which("unshare")) and subprocess.run(probe, capture_output=True, check=False).returncode == 0


def _words(bids, out, options):
    """The work folder is beside `out`."""
    return [str(bids), str(out), "participant", "-w", f"{out}-work", *options.split()]


def start_cold(bids, out, options="", before=(), **popen):
    """For a test of how the command starts: its environment, its threads or its mounts."""
    command = [*map(str, before), sys.executable, "-m", "dtidl_bids", *_words(bids, out, options)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **popen)


def _main(words, environment, *streams):
    from dtidl_bids.cli import app
    from tests.support import sparing

    if "--use-plugin" in words:
        sparing.leave_unpainted(pytest.MonkeyPatch())
    os.environ.clear()
    os.environ.update(environment)
    for number, stream in enumerate(streams, start=1):
        os.dup2(stream.fileno(), number)
        stream.close()
    sys.stdout, sys.stderr = (os.fdopen(number, "w", buffering=1, closefd=False) for number in (1, 2))
    sys.exit(app.main(words))


class Forked:
    """As `start_cold`, but forked from a server that has the libraries loaded, which saves seconds."""

    def __init__(self, bids, out, options=""):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["dtidl_bids.cli.participant", "dtidl_bids.compute.compiled", "bids", "pytest"])
        self.streams, far_ends = zip(*(context.Pipe(duplex=False) for _ in range(2)), strict=True)
        self.process = context.Process(target=_main, args=(_words(bids, out, options), dict(os.environ), *far_ends))
        self.process.start()
        self.pid, self.kill = self.process.pid, self.process.kill
        for end in far_ends:
            end.close()

    def poll(self):
        return self.process.exitcode

    returncode = property(poll)

    def communicate(self, timeout=None):
        texts = dict.fromkeys(self.streams, b"")
        while reading := [stream for stream in self.streams if not stream.closed]:
            ready = wait(reading, timeout)
            assert ready, "it hangs"
            for stream in ready:
                texts[stream] += (chunk := os.read(stream.fileno(), 1 << 16))
                if not chunk:
                    stream.close()
        self.process.join()
        return [text.decode() for text in texts.values()]


def start(bids, out, options=""):
    return Forked(bids, out, f"--skip-bids-validation {options}")


def finish(process):
    """The exit code, and what went to each stream. The time limit turns a hang into a failure."""
    printed, errors = process.communicate(timeout=600)
    return process.returncode, printed, errors


def isolated(script):
    """Words that run a command after a shell script, with no network and mounts of its own."""
    return [*OWN_NAMESPACES, "sh", "-ec", f'{script}; "$@"', "sh"]


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, process.communicate()
        time.sleep(0.002)


def workers(process):
    return [child for child in psutil.Process(process.pid).children() if "spawn_main" in " ".join(child.cmdline())]


def ends(process):
    """A process closes its streams a moment before the system counts it as ended."""
    for _ in range(500):
        try:
            if process.status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.01)
    return False
