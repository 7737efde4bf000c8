"""The participant level: plan, run, report."""

import argparse
import hashlib
from pathlib import Path

from rich.console import Console

from dtidl_bids.base.errors import UsageError
from dtidl_bids.base.files import require_writable
from dtidl_bids.cli import planning
from dtidl_bids.cli.options import settings_of
from dtidl_bids.cli.reports import rebuild_reports, write_report
from dtidl_bids.cli.terminal import console, progress_bar
from dtidl_bids.compute.device import choose_device
from dtidl_bids.derivatives.sidecars import describe_dataset
from dtidl_bids.engine import allocation, plugins
from dtidl_bids.engine.execution import Listener, StepEnd, locked
from dtidl_bids.engine.plugins import Budget, Plugin
from dtidl_bids.pipeline.graph import BASE_MEMORY_GB, build, memory_gb, prepare
from dtidl_bids.pipeline.plan import SubjectPlan
from dtidl_bids.pipeline.subjects import Job, process, subject_lock
from dtidl_bids.stages.fsl.programs import find_programs
from dtidl_bids.stages.graph import Machine

# Subjects in one graph, where steps run side by side. Each of their scans holds an open lock file.
SUBJECTS_AT_ONCE = 64


def run(arguments: argparse.Namespace) -> int:
    root, output, terminal = arguments.bids_dir, arguments.output_dir, console()
    _require_outside(root, output, "the output folder")
    if arguments.reports_only:
        return rebuild_reports(output, arguments.participant_label, terminal)
    if arguments.bids_database_dir:
        _require_outside(root, arguments.bids_database_dir, "--bids-database-dir")
    plugin = plugins.read_plugin(arguments.use_plugin) if arguments.use_plugin else Plugin()
    settings, budget = settings_of(arguments), _budget(arguments, plugin)
    device, device_warning = choose_device(settings.device)
    machine, shared = Machine(device, budget.threads, find_programs(), output), prepare(settings)
    subjects = planning.plan(arguments, settings, machine.programs.usable(machine.device.type == "cuda"), terminal)
    scans = [scan for subject in subjects for scan in subject.scans]
    step_gb = max(map(memory_gb, scans), default=BASE_MEMORY_GB)
    if device_warning:
        terminal.print(f"warning: {device_warning}", style="yellow")
    terminal.print(f"memory: about {step_gb + plugins.MANAGER_GB:.1f} GB is needed, of {budget.memory_gb:.1f} GB")
    if arguments.dry_run:
        refusals = [refusal.error for subject in subjects for refusal in subject.refusals]
        return _tell_errors([(str(error), error.exit_code) for error in refusals])

    # Two datasets may both have a sub-01.
    work = (arguments.work_dir or Path("work").resolve()) / f"dtidl-{hashlib.sha256(bytes(root)).hexdigest()[:8]}"
    _require_outside(root, work.parent, "the work folder (-w)")
    with plugins.start(plugin, budget, step_gb, work, bool(arguments.verbose)) as runner:
        require_writable(work)
        require_writable(output)
        describe_dataset(output, root)
        terminal.print(f"running on {machine.device} with {budget.threads} threads a step; work folder: {work}")
        graphs = {scan.name: build(scan, settings, machine, shared) for scan in scans}
        job = Job(
            output,
            arguments.command_line,
            graphs,
            runner,
            arguments.verbose,
            [device_warning] if device_warning else [],
        )
        at_once = SUBJECTS_AT_ONCE if plugin.submits_jobs or budget.workers(step_gb) > 1 else 1
        return _tell_errors(_run_subjects(subjects, at_once, job, work, terminal))


def _require_outside(root: Path, folder: Path, what: str) -> None:
    if folder.is_relative_to(root) and not (
        folder.is_relative_to(root / "derivatives") and folder != root / "derivatives"
    ):
        raise UsageError(f"{folder}: {what} must be outside the input dataset, or in a folder under its derivatives/")


def _budget(arguments: argparse.Namespace, plugin: Plugin) -> Budget:
    cores = min(arguments.nprocs, plugin.arguments.get("n_procs", arguments.nprocs))
    # Submitted steps get cores of their own.
    threads = arguments.omp_nthreads if plugin.submits_jobs else min(arguments.omp_nthreads, cores)
    return Budget(cores, threads, allocation.memory_gb(), arguments.mem or plugin.arguments.get("memory_gb"))


def _run_subjects(
    subjects: list[SubjectPlan], at_once: int, job: Job, work: Path, terminal: Console
) -> list[tuple[str, int]]:
    errors = []
    planned = {warning for subject in subjects for scan in subject.scans for warning in scan.warnings} | {*job.warnings}
    with progress_bar(terminal) as bar:
        task = bar.add_task("", total=sum(len(graph.calls) for graph in job.graphs.values()))

        def on_end(end: StepEnd) -> None:
            how = "failed" if end.error else "reused" if end.reused else f"{end.seconds:.1f} s"
            terminal.print(f"{end.scan}  {end.step:<20}{how:>9}")
            bar.advance(task)

        for start in range(0, len(subjects), at_once):
            batch = subjects[start : start + at_once]
            listener = Listener(work, lambda scan, step: bar.update(task, description=f"{scan} {step}"), on_end)
            for record, code in process(batch, job, listener):
                errors += [(record.error, code)] if record.error else []
                for warning in record.warnings:
                    if warning not in planned:
                        terminal.print(f"warning: {record.name}: {warning}", style="yellow")
            for subject in batch:
                with locked(work, [subject_lock(subject.label)]):
                    write_report(job.output, subject.label, terminal)
    return errors


def _tell_errors(errors: list[tuple[str, int]]) -> int:
    for message, _ in errors:
        console(stderr=True).print(f"error: {message}", style="red")
    return errors[0][1] if errors else 0
