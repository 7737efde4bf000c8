"""Running the command as a user does, in a process of its own."""

import shutil
import subprocess
import sys
import time

import psutil

OWN_NAMESPACES = ["unshare", "--map-root-user", "--mount", "--net"]


def can_mount():
    probe = [*OWN_NAMESPACES, "mount", "-t", "tmpfs", "tmpfs", "/tmp"]
    return bool(shutil.which("unshare")) and subprocess.run(probe, capture_output=True, check=False).returncode == 0


def start(bids, out, options="", before=(), **popen):
    """The work folder is beside `out`."""
    command = [*before, sys.executable, "-m", "dtidl_bids", bids, out, "participant", "-w", f"{out}-work"]
    return subprocess.Popen(
        [*map(str, command), *options.split()], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **popen
    )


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
