"""Taking planned subjects through the graph to published derivatives and records."""

from dataclasses import dataclass, replace
from pathlib import Path

from dtidl_bids.base.errors import DtidlError
from dtidl_bids.derivatives.records import Record, publish, write_records
from dtidl_bids.engine.calls import libraries, resolve
from dtidl_bids.engine.execution import Listener, execute, locked, step_folder
from dtidl_bids.engine.plugins import Runner
from dtidl_bids.engine.store import load_result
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
            ended = [
                (Record(r.entities, list(r.sources), job.command, str(r.error)), r.error.exit_code)
                for r in subject.refusals
            ]
            with locked(listener.work, [subject_lock(subject.label)]):
                for scan in subject.scans:
                    record, code = _conclude(scan, flows[scan.name].name, job, listener, trouble)
                    ended.append((replace(record, unused=subject.unused), code))
                write_records(job.output, subject.label, [record for record, _ in ended])
            results += ended
    return results


def subject_lock(label: str) -> str:
    """Jobs for different sessions share the subject's records and report."""
    return f"records-{label}"


def _conclude(
    plan: ScanPlan, flow: str, job: Job, listener: Listener, trouble: DtidlError | None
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
        seconds={step: round(end.seconds, 2) for step, end in ends.items()},
        device=str(graph.device),
    )
    if failed := next((end for end in ends.values() if end.error), None):
        named = failed.error if (failed.error or "").startswith("/") else f"{plan.runs[0].path}: {failed.error}"
        return replace(record, error=named), failed.exit_code
    if trouble and not set(graph.outputs) <= set(ends):
        return replace(record, error=f"{plan.runs[0].path}: {trouble}"), trouble.exit_code
    folders = {name: step_folder(listener.work, flow, name) for name in graph.outputs}
    outputs: dict[str, Output] = {name: load_result(folder) for name, folder in folders.items()}
    staged = list(outputs.values())
    try:
        # Until the last file has its name, the folder may mix two runs, and must not pass for finished.
        write_records(job.output, plan.entities["sub"], [replace(record, error=INTERRUPTED)])
        files = publish(
            [file for folder in folders.values() for file in folder.glob(f"{STAGING}/*")], job.output, plan.entities
        )
    except DtidlError as error:
        return replace(record, error=str(error)), error.exit_code
    return replace(
        record,
        steps=resolve(graph.entries, outputs.get),
        warnings=record.warnings
        + [warning for part in staged for warning in part.warnings + part.doubts + part.faults],
        estimates={method: details for part in staged for method, details in part.estimates.items()},
        doubts=plan.doubts + [doubt for part in staged for doubt in part.doubts],
        faults=[fault for part in staged for fault in part.faults],
        metrics=staged[-1].metrics,
        files=files,
    ), 0
