"""A nipype plugin that runs steps in worker processes on this machine.

nipype's MultiProc waits for ever once a worker has been killed. Here each worker has one step at a time, so its
death fails that step alone, by name, and another worker takes its place.

A process that has used a GPU holds it until it ends, and in exclusive-process mode no other may then use it. So one
worker takes all the GPU's steps, and is ended before a step lends the GPU to another program.
"""

import ctypes
import itertools
import logging
import multiprocessing
import os
import signal
import threading
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Any

import psutil
import torch
from nipype import Workflow
from nipype.pipeline.plugins.base import DistributedPluginBase

from dtidl_bids.base.errors import DtidlError, OutOfMemoryError, disk_error
from dtidl_bids.base.loading import load_module, loading
from dtidl_bids.compute.device import fault_of
from dtidl_bids.engine import gpu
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


@dataclass(frozen=True)
class _Call:
    """What a worker needs of a node, for a call outside any graph."""

    run: Callable[[], object]
    device: torch.device | None = None
    name = "call"
    fullname = ""
    output_dir = str


def _require_sound(device: torch.device) -> None:
    if fault := fault_of(device):
        raise RuntimeError(fault)


def _gpu_claim(node: Any) -> torch.device | gpu.Lent | None:
    return gpu.claim([node.device] if isinstance(node, _Call) else node.interface.call.arguments.values())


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
        self.numbers = itertools.count(1)
        self.gpu_holder: Worker | None = None
        # By task: the steps that wait for that worker.
        self.gpu_queue: dict[int, Any] = {}

    def warm_up(self, modules: Sequence[str]) -> None:
        """Start a worker, which loads these while this process is still planning."""
        self.idle.append(Worker(self.verbose, modules))

    def probe(self, device: torch.device) -> str:
        """`fault_of` that device, in the worker that will go on to use it."""
        task = self._submit_job(_Call(partial(_require_sound, device), device))
        while not (result := self._get_result(task)):
            pass
        self._clear_task(task)
        self.losses.clear()
        return (result["traceback"] or "").strip().rpartition("\n")[2].removeprefix("RuntimeError: ")

    def each(self, calls: Sequence[Callable[[], object]]) -> list[bool]:
        """Make the calls side by side, outside any graph. For each, whether it ended well."""
        waiting, tasks, ended = list(enumerate(calls)), dict[int, int](), [False] * len(calls)
        while waiting or tasks:
            while waiting and len(tasks) < self.max_jobs:
                number, call = waiting.pop(0)
                tasks[self._submit_job(_Call(call))] = number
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
        self.gpu_holder = None
        self.gpu_queue.clear()
        self.pending_tasks.clear()

    def _submit_job(self, node: Any, updatehash: bool = False) -> int:
        task = next(self.numbers)
        if _gpu_claim(node) is None:
            self._start(task, node, self._free_worker())
        else:
            self.gpu_queue[task] = node
            self._serve_gpu_queue()
        return task

    def _free_worker(self) -> Worker:
        """The GPU's only if no other is idle."""
        self.idle = [worker for worker in self.idle if worker.process.is_alive()]
        self.idle.sort(key=lambda worker: worker is not self.gpu_holder)
        return self.idle.pop() if self.idle else Worker(self.verbose)

    def _start(self, task: int, node: Any, worker: Worker) -> None:
        worker.node = node
        self.busy[task] = worker
        with suppress(ConnectionError):
            worker.pipe.send(node)

    def _serve_gpu_queue(self) -> None:
        holder = self.gpu_holder
        if not self.gpu_queue or holder in self.busy.values():
            return
        task = min(self.gpu_queue)
        node = self.gpu_queue.pop(task)
        if holder in self.idle:
            self.idle.remove(holder)
        if holder and isinstance(_gpu_claim(node), gpu.Lent):
            holder.kill()
        self.gpu_holder = holder if holder and holder.process.is_alive() else self._free_worker()
        self._start(task, node, self.gpu_holder)

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        if taskid in self.gpu_queue:
            return None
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
        self._serve_gpu_queue()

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
