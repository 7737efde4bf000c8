"""Taking planned subjects through the graph to published derivatives and records."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from dtidl_bids.base.errors import DtidlError, OutputError, as_dtidl_error
from dtidl_bids.derivatives.names import report_path
from dtidl_bids.derivatives.records import Record, publish, write_failure, write_record
from dtidl_bids.derivatives.sidecars import space_metadata
from dtidl_bids.engine.calls import libraries, resolve
from dtidl_bids.engine.execution import Listener, execute, locked, step_folder
from dtidl_bids.engine.plugins import Runner
from dtidl_bids.engine.store import load_result
from dtidl_bids.inputs.scans import Refusal
from dtidl_bids.pipeline.plan import ScanPlan, SubjectPlan
from dtidl_bids.stages.graph import STAGING, Output, ScanGraph

INTERRUPTED = "the run was interrupted while it wrote this scan's derivatives; run it again"


@dataclass(frozen=True)
class Job:
    output: Path
    command: str
    # By the scan's name.
    graphs: dict[str, ScanGraph]
    runner: Runner
    verbosity: int
    # What concerns every scan.
    warnings: list[str]


def process(subjects: list[SubjectPlan], job: Job, listener: Listener) -> list[tuple[Record, int]]:
    """Each scan's record and exit code. A scan that fails publishes nothing and holds up no other."""
    flows = {scan.name: job.graphs[scan.name].workflow(scan.name) for subject in subjects for scan in subject.scans}
    results = []
    with locked(listener.work, (flow.name for flow in flows.values())):
        trouble = execute(list(flows.values()), job.runner, listener, job.verbosity) if flows else None
        for subject in subjects:
            with locked(listener.work, [subject_lock(subject.label)]):
                # It is written anew from the records. Should that fail, the old one must not pass for this run's.
                with suppress(OSError):
                    report_path(job.output, subject.label).unlink()
                ended = [
                    _conclude(scan, subject.unused, flows[scan.name].name, job, listener, trouble)
                    for scan in subject.scans
                ]
                names = {scan.name for scan in subject.scans}
                refused = [_refuse(refusal, names, job) for refusal in subject.refusals]
            results += refused + ended
    return results


def subject_lock(label: str) -> str:
    """Jobs for different sessions share the subject's records and report."""
    return f"records-{label}"


def _fail(record: Record, message: str, exit_code: int, output: Path) -> tuple[Record, int]:
    failure = replace(record, error=message)
    try:
        write_failure(output, failure)
    except (DtidlError, OSError) as error:
        # Where the output could not be written, one cause lies behind both.
        if exit_code != OutputError.exit_code:
            failure = replace(record, error=f"{message}; and {as_dtidl_error(error, output)}")
    return failure, exit_code


def _refuse(refusal: Refusal, taken: set[str], job: Job) -> tuple[Record, int]:
    """`taken` are the names of the scans that ran, whose records a namesake must leave alone."""
    record = Record(refusal.entities, list(refusal.sources), job.command)
    if record.name in taken:
        return replace(record, error=str(refusal.error)), refusal.error.exit_code
    return _fail(record, str(refusal.error), refusal.error.exit_code, job.output)


def _conclude(
    plan: ScanPlan, unused: dict[str, str], flow: str, job: Job, listener: Listener, trouble: DtidlError | None
) -> tuple[Record, int]:
    graph, ends = job.graphs[plan.name], {end.step: end for end in listener.ends if end.scan == flow}
    record = Record(
        plan.entities,
        [run.relative for run in plan.runs],
        job.command,
        acquisition=plan.acquisition(),
        protocol=plan.protocol(),
        b0_threshold=plan.gradients.b0_threshold,
        libraries=libraries(),
        steps=plan.steps(),
        warnings=job.warnings + plan.warnings,
        unused=unused,
        seconds={step: round(end.seconds, 2) for step, end in ends.items()},
        device=str(graph.device),
    )
    first = plan.runs[0].path
    if failed := next((end for end in ends.values() if end.error), None):
        named = failed.error if (failed.error or "").startswith("/") else f"{first}: {failed.error}"
        return _fail(record, str(named), failed.exit_code, job.output)
    if trouble and not set(graph.outputs) <= set(ends):
        return _fail(record, f"{first}: {trouble}", trouble.exit_code, job.output)
    try:
        folders = {name: step_folder(listener.work, flow, name) for name in graph.outputs}
        return _publish(plan, record, graph, folders, job.output), 0
    except Exception as error:
        told = as_dtidl_error(error, first)
        return _fail(record, str(told), told.exit_code, job.output)


def _publish(plan: ScanPlan, record: Record, graph: ScanGraph, folders: dict[str, Path], output: Path) -> Record:
    """`folders` are those of the writing steps."""
    outputs: dict[str, Output] = {name: load_result(folder) for name, folder in folders.items()}
    staged = list(outputs.values())
    # Until the last file has its name, the folder may mix two runs, and must not pass for finished.
    write_record(output, replace(record, error=INTERRUPTED))
    staged_files = [file for folder in folders.values() for file in folder.glob(f"{STAGING}/*")]
    files = publish(staged_files, output, plan.entities, space_metadata(plan.runs[0]))
    finished = replace(
        record,
        steps=resolve(graph.entries, outputs.get),
        warnings=record.warnings
        + [warning for part in staged for warning in part.warnings + part.doubts + part.faults],
        estimates={method: details for part in staged for method, details in part.estimates.items()},
        doubts=plan.doubts + [doubt for part in staged for doubt in part.doubts],
        faults=[fault for part in staged for fault in part.faults],
        metrics=staged[-1].metrics,
        files=files,
    )
    write_record(output, finished)
    return finished
