"""Running scans' workflows, and finding out how each step ended."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from filelock import FileLock
from nipype import Workflow

from dtidl_bids.base.errors import DtidlError, disk_error
from dtidl_bids.base.types import Json
from dtidl_bids.engine.plugins import Runner
from dtidl_bids.engine.store import LOCKS, OUTCOME, discard_if_damaged, read_outcome

GRAPH = "scans"
NIPYPE_SETTINGS = {
    "stop_on_first_crash": False,
    # Steps read files of other steps that nipype does not know of.
    "remove_unnecessary_outputs": False,
    # Each job would write its own drawing of the graph to the one shared folder.
    "create_report": False,
    "crashfile_format": "txt",
    "check_version": False,
    # How long a shared file system may take to show the result of a batch job.
    "job_finished_timeout": 30,
}


@dataclass(frozen=True)
class StepEnd:
    scan: str
    step: str
    seconds: float
    reused: bool
    error: str | None = None
    exit_code: int = 0


@dataclass
class Listener:
    """nipype's status callback."""

    work: Path
    on_start: Callable[[str, str], None]
    on_end: Callable[[StepEnd], None]
    since: float = field(default_factory=time.time)
    ends: list[StepEnd] = field(default_factory=list)

    def __call__(self, node: Any, status: str, loss: DtidlError | None = None) -> None:
        """`loss` is a failure that the step had no chance to record."""
        scan = node.fullname.split(".")[1]
        if status == "start":
            self.on_start(scan, node.name)
        elif not any((end.scan, end.step) == (scan, node.name) for end in self.ends):
            self.ends.append(self._read(scan, node.name, status == "exception", loss))
            self.on_end(self.ends[-1])

    def __deepcopy__(self, memo: object) -> "Listener":
        return self

    def _read(self, scan: str, step: str, failed: bool, loss: DtidlError | None) -> StepEnd:
        folder = step_folder(self.work, scan, step)
        outcome: Json = {"seconds": 0.0, "started": self.since} | read_outcome(folder)
        error, code = outcome.get("error"), outcome.get("exit_code", 1)
        if loss:
            error, code = str(loss), loss.exit_code
        elif "traceback" in outcome:
            error = f"step {step} met an unexpected {error} (traceback in {folder / OUTCOME})"
        elif failed and not error:
            error = f"step {step} ended without a result, perhaps for lack of memory or time (see {self.work / 'logs'})"
        return StepEnd(scan, step, outcome["seconds"], outcome["started"] < self.since, error, code if error else 0)


def step_folder(work: Path, scan: str, step: str) -> Path:
    return work / GRAPH / scan / step


@contextmanager
def locked(work: Path, names: Iterable[str]) -> Iterator[None]:
    """Keep other jobs out. Taken in order, so that two jobs cannot block each other."""
    with ExitStack() as locks:
        for name in sorted(names):
            locks.enter_context(FileLock(work / LOCKS / name))
        yield


def execute(scans: list[Workflow], runner: Runner, listener: Listener, verbosity: int) -> DtidlError | None:
    """Run what can be run. A failed step is told to the listener; any other failure is returned."""
    graph = Workflow(GRAPH, base_dir=str(listener.work))
    graph.config["execution"] = NIPYPE_SETTINGS | {
        "crashdump_dir": str(listener.work / "logs"),
        "poll_sleep_duration": runner.poll_seconds,
    }
    graph.add_nodes(scans)
    for scan in scans:
        for step in scan.list_node_names():
            discard_if_damaged(step_folder(listener.work, scan.name, step))
    with _nipype_log(listener.work / "logs" / f"{scans[0].name}.log", verbosity):
        try:
            runner.run_graph(graph, listener)
        except Exception as error:
            cause = str(error).strip().rpartition("\n")[2]
            return disk_error(str(error), listener.work) or DtidlError(f"the run stopped early: {cause}")
    return None


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is told of once, by the step that it stops."""


@contextmanager
def _nipype_log(path: Path, verbosity: int) -> Iterator[None]:
    """nipype prints every node and every traceback; without -v that goes to a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    logger, file = logging.getLogger("nipype"), _LogFile(path, "w", encoding="utf-8")
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [file, *(logger.handlers if verbosity else [])], False
    logging.getLogger("nipype.workflow").setLevel(logging.DEBUG if verbosity > 1 else logging.INFO)
    try:
        yield
    finally:
        logger.handlers, logger.propagate = before
        with suppress(OSError):
            file.close()
