"""A nipype plugin that runs steps in worker processes on this machine.

nipype's MultiProc waits for ever once a worker has been killed. Here each worker has one step at a time, so its
death fails that step alone, by name, and another worker takes its place.
"""

import ctypes
import logging
import multiprocessing
import os
import signal
import threading
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from types import SimpleNamespace
from typing import Any

import psutil
from nipype import Workflow
from nipype.pipeline.plugins.base import DistributedPluginBase

from dtidl_bids.base.errors import DtidlError, OutOfMemoryError, disk_error
from dtidl_bids.base.loading import load_module, loading
from dtidl_bids.engine.allocation import GB

WATCH_SECONDS = 0.05


class Worker:
    def __init__(self, verbose: bool, modules: Sequence[str] = ()) -> None:
        # A forked copy of a process that has used threads or CUDA can hang.
        context = multiprocessing.get_context("spawn")
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end, verbose, modules), daemon=True)
        self.process.start()
        far_end.close()
        self.node: Any = None
        self.verdict: str | None = None

    def family(self) -> list[psutil.Process]:
        """The worker and the programs that it started."""
        with suppress(psutil.Error):
            process = psutil.Process(self.process.pid)
            return [*process.children(recursive=True), process]
        return []

    def resident_gb(self) -> float:
        with suppress(psutil.Error):
            return sum(process.memory_info().rss for process in self.family()) / GB
        return 0.0

    def kill(self) -> None:
        _kill(self.family())
        self.process.join()


def _kill(processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.kill()


def _serve(pipe: Connection, verbose: bool, modules: Sequence[str]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    logger = logging.getLogger("nipype")
    logger.handlers, logger.propagate = logger.handlers if verbose else [logging.NullHandler()], False
    for name in modules:
        load_module(name)
    with suppress(EOFError, ConnectionError):
        while True:
            # Unpickling a step imports the libraries that it needs.
            with loading():
                node = pipe.recv()
            try:
                node.run()
            except Exception:
                pipe.send(traceback.format_exc())
            else:
                pipe.send(None)
            del node
            _release_memory()


def _release_memory() -> None:
    """glibc keeps what a step has freed, and the next would come on top of it."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def _end_with_parent() -> None:
    """An orphan would go on writing into the work folder, under the feet of the rerun."""
    if parent := multiprocessing.parent_process():
        parent.join()
        _kill(psutil.Process().children(recursive=True))
        os._exit(1)


class Workers(DistributedPluginBase):
    """Workers last from one graph to the next, until `close`. With `memory_gb`, one that breaks it is stopped."""

    # `_get_result` does the waiting.
    poll_seconds = 0

    def __init__(self, memory_gb: float | None, verbose: bool) -> None:
        super().__init__({"max_jobs": 1})
        self.memory_gb, self.verbose = memory_gb, verbose
        self.idle: list[Worker] = []
        self.busy: dict[int, Worker] = {}
        self.losses: dict[str, DtidlError] = {}

    def warm_up(self, modules: Sequence[str]) -> None:
        """Start a worker, which loads these while this process is still planning."""
        self.idle.append(Worker(self.verbose, modules))

    def each(self, calls: Sequence[Callable[[], object]]) -> list[bool]:
        """Make the calls side by side, outside any graph. For each, whether it ended well."""
        waiting, tasks, ended = list(enumerate(calls)), dict[int, int](), [False] * len(calls)
        while waiting or tasks:
            while waiting and len(tasks) < self.max_jobs:
                number, call = waiting.pop(0)
                tasks[self._submit_job(SimpleNamespace(run=call, name="call", fullname="", output_dir=str))] = number
            for task in list(tasks):
                if result := self._get_result(task):
                    ended[tasks.pop(task)] = not result["traceback"]
                    self._clear_task(task)
        return ended

    def run_graph(self, graph: Workflow, on_status: Any) -> None:
        self._status_callback = lambda node, status: on_status(node, status, self.losses.pop(node.fullname, None))
        try:
            graph.run(self)
        finally:
            if self.busy:
                self.close()

    def close(self) -> None:
        for worker in (*self.idle, *self.busy.values()):
            worker.kill()
        self.idle, self.busy = [], {}
        self.pending_tasks.clear()

    def _submit_job(self, node: Any, updatehash: bool = False) -> int:
        self.idle = [worker for worker in self.idle if worker.process.is_alive()]
        worker = self.idle.pop() if self.idle else Worker(self.verbose)
        worker.node, self.busy[id(worker)] = node, worker
        with suppress(ConnectionError):
            worker.pipe.send(node)
        return id(worker)

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        worker = self.busy[taskid]
        wait([other.pipe for other in self.busy.values()], WATCH_SECONDS / len(self.busy))
        self._hold_memory()
        if worker.process.is_alive() and not worker.pipe.poll():
            return None
        try:
            trace = worker.pipe.recv()
        except (EOFError, ConnectionError):
            worker.kill()
            error = self.losses[worker.node.fullname] = _death(worker)
            return {"result": None, "traceback": str(error)}
        if trace and (full := disk_error(trace, worker.node.output_dir())):
            self.losses[worker.node.fullname] = full
        return {"result": None, "traceback": trace}

    def _clear_task(self, taskid: int) -> None:
        self.idle.append(self.busy.pop(taskid))

    def _report_crash(self, node: Any, result: Any = None) -> None:
        """To the log, since a crash file cannot be written to a full disk."""
        logging.getLogger("nipype.workflow").error("%s failed:\n%s", node.fullname, result["traceback"])

    def _hold_memory(self) -> None:
        if self.memory_gb is None:
            return
        own = psutil.Process().memory_info()
        # This process's shared pages are libraries, which the workers count already.
        others = (own.rss - getattr(own, "shared", 0)) / GB + sum(worker.resident_gb() for worker in self.idle)
        sizes = {worker: worker.resident_gb() for worker in self.busy.values()}
        if others + sum(sizes.values()) > self.memory_gb:
            largest = max(sizes, key=sizes.__getitem__)
            largest.verdict = f"was stopped at the {self.memory_gb:.3g} GB that --mem allows; allow more"
            largest.kill()


def _death(worker: Worker) -> DtidlError:
    step, code = f"step {worker.node.name}", worker.process.exitcode or 0
    if worker.verdict:
        return OutOfMemoryError(f"{step} {worker.verdict}")
    if code == -signal.SIGKILL:
        return OutOfMemoryError(f"{step} was killed, most likely for lack of memory; allot more and run again")
    return DtidlError(f"{step} crashed ({signal.strsignal(-code) if code < 0 else f'exit code {code}'})")
