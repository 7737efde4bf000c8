"""Markers for what a test needs, and a way to run the command."""

import gc
import os
import shutil
import subprocess
import sys

import pytest
import torch

from dtidl_bids.cli import app
from dtidl_bids.cli.common import limit_threads
from tests.support import real, sparing
from tests.support.processes import can_mount, isolated

# Marker: (whether it is here, why it is skipped, whether DTIDL_REQUIRE_ALL makes that a failure).
NEEDS = {
    "real": (real.DATA.is_dir(), "the real scans are absent: set DTIDL_TEST_DATA", True),
    "mrtrix": (bool(shutil.which("dwidenoise")), "MRtrix is not installed", True),
    "browser": (bool(shutil.which("chromium")), "Chromium is not installed", True),
    "mount": (can_mount(), "this user cannot make mount and network namespaces", True),
    "gpu": (torch.cuda.is_available(), "there is no CUDA device", False),
    "fsl": (bool(shutil.which("topup")), "FSL is not installed", False),
}


def pytest_configure(config):
    if worker := os.environ.get("PYTEST_XDIST_WORKER"):
        # Each takes a core of its own: threads that wait for a busy core make torch crawl.
        limit_threads(1)
        if hasattr(os, "sched_setaffinity"):
            cores = sorted(os.sched_getaffinity(0))
            os.sched_setaffinity(0, [cores[int(worker.removeprefix("gw")) % len(cores)]])
    config.addinivalue_line("markers", "validated: `run` starts the BIDS validator too, which takes a second")
    for name, (_, reason, _) in NEEDS.items():
        config.addinivalue_line("markers", f"{name}: skipped where {reason}")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """The demo runs once, since one worker takes all the tests that look at it."""
    for item in items if config.pluginmanager.has_plugin("xdist") else ():
        if "demo" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group("demo"))


def pytest_collection_finish():
    """Every library is loaded by now. As in the command, the garbage collector need not walk them."""
    gc.freeze()


def pytest_runtest_setup(item):
    for name, (present, reason, required) in NEEDS.items():
        if item.get_closest_marker(name) and not present:
            (pytest.fail if required and os.environ.get("DTIDL_REQUIRE_ALL") else pytest.skip)(reason)


def folders_without_fsl():
    return [folder for folder in os.get_exec_path() if not shutil.which("topup", path=folder)]


@pytest.fixture(autouse=True)
def without_fsl(request, monkeypatch):
    """`auto` must choose alike on every machine."""
    if not request.node.get_closest_marker("fsl"):
        monkeypatch.delenv("FSLDIR", raising=False)
        monkeypatch.setenv("PATH", os.pathsep.join(folders_without_fsl()))


@pytest.fixture(autouse=True)
def spared(request, monkeypatch):
    sparing.share_results(monkeypatch)
    if request.path.parent.name != "reports":
        sparing.leave_unpainted(monkeypatch)


@pytest.fixture(scope="session")
def linear(tmp_path_factory):
    """Options under which steps run in the command's own process, which saves starting another."""
    plugin = tmp_path_factory.mktemp("plugin") / "linear.yml"
    plugin.write_text("plugin: Linear")
    return ["--use-plugin", str(plugin)]


@pytest.fixture
def bids(tmp_path):
    return tmp_path / "bids"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def run(request, bids, out, tmp_path, linear):
    """Runs the participant level, and returns its exit code."""
    skip = [] if request.node.get_closest_marker("validated") else ["--skip-bids-validation"]

    def participant(options="", dataset=bids, output=out, more=()):
        words = [dataset, output, "participant", "-w", tmp_path / "work földer", *linear, *skip]
        return app.main([str(word) for word in (*words, *options.split(), *more)])

    return participant


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The demo's folder, and what it printed to each stream. Where it can, it runs as on a bare compute node."""
    folder, home = tmp_path_factory.mktemp("demo"), tmp_path_factory.mktemp("home")
    sealed = isolated(f"mount -t tmpfs -o ro tmpfs {home}") if NEEDS["mount"][0] else []
    environment = {"PATH": os.pathsep.join(folders_without_fsl()), "HOME": str(home), "LC_ALL": "C"}
    command = [*sealed, sys.executable, "-c", "from dtidl_bids.cli.tools import main; exit(main())", "demo", folder]
    ended = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert ended.returncode == 0, ended.stderr
    return folder, ended.stdout, ended.stderr
