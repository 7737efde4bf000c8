"""The participant level: plan, run, report."""

import argparse
import hashlib
import os
from contextlib import closing
from functools import partial
from pathlib import Path

from rich.console import Console

from dtidl_bids.base.errors import DtidlError, UsageError
from dtidl_bids.base.files import require_writable
from dtidl_bids.cli import planning
from dtidl_bids.cli.options import settings_of
from dtidl_bids.cli.reports import rebuild_reports, write_each, write_report
from dtidl_bids.cli.terminal import console, progress_bar
from dtidl_bids.compute.device import choose_device
from dtidl_bids.derivatives.sidecars import describe_dataset
from dtidl_bids.engine import allocation, plugins
from dtidl_bids.engine.calls import PACKAGE
from dtidl_bids.engine.execution import Listener, StepEnd, locked
from dtidl_bids.engine.plugins import Budget, Plugin
from dtidl_bids.engine.workers import Workers
from dtidl_bids.pipeline.graph import BASE_MEMORY_GB, build_all, memory_gb, prepare
from dtidl_bids.pipeline.plan import SubjectPlan
from dtidl_bids.pipeline.subjects import Job, process, subject_lock
from dtidl_bids.stages.fsl.programs import find_programs
from dtidl_bids.stages.graph import Machine

# Subjects in one graph, where steps run side by side. Each of their scans holds an open lock file.
SUBJECTS_AT_ONCE = 64
WORKERS_NEED = ("dtidl_bids.cli.participant", "dtidl_bids.compute.compiled")


def run(arguments: argparse.Namespace) -> int:
    root, output, terminal = arguments.bids_dir, arguments.output_dir, console()
    _require_outside(root, output, "the output folder")
    if arguments.reports_only:
        return _tell_errors(_coded(rebuild_reports(output, arguments.participant_label, terminal)))
    if arguments.bids_database_dir:
        _require_outside(root, arguments.bids_database_dir, "--bids-database-dir")
    plugin = plugins.read_plugin(arguments.use_plugin) if arguments.use_plugin else Plugin()
    budget = _budget(arguments, plugin)
    if not arguments.dry_run:
        _require_outside(root, _work_folder(arguments).parent, "the work folder (-w)")
        if not os.access(PACKAGE, os.W_OK):
            # As in a container: the kernels are compiled once for a work folder, and not on each run.
            os.environ.setdefault("NUMBA_CACHE_DIR", str(_work_folder(arguments).parent / "compiled"))
    with closing(Workers(budget.stated_gb, bool(arguments.verbose))) as workers:
        if plugin.name in plugins.LOCAL and budget.cores > 1 and not arguments.dry_run:
            workers.warm_up(WORKERS_NEED)
        return _plan_and_run(arguments, plugin, budget, workers, terminal)


def _plan_and_run(
    arguments: argparse.Namespace, plugin: Plugin, budget: Budget, workers: Workers, terminal: Console
) -> int:
    root, output, settings = arguments.bids_dir, arguments.output_dir, settings_of(arguments)
    # Under the Linear plugin this process runs the steps. Under any other, it must leave the GPU to those that do.
    device, device_warning = choose_device(settings.device, None if plugin.name == "Linear" else workers.probe)
    if plugin.name not in plugins.LOCAL or device_warning:
        workers.close()
    programs, shared = find_programs(), prepare(settings)
    subjects, warnings = planning.plan(arguments, settings, programs.usable(device.type == "cuda"), terminal)
    scans = [scan for subject in subjects for scan in subject.scans]
    step_gb = max(map(memory_gb, scans), default=BASE_MEMORY_GB)
    if plugin.name in plugins.LOCAL and not arguments.threads_stated:
        budget = budget.shared_among(len(scans), step_gb)
    warnings += [device_warning] if device_warning else []
    for warning in warnings:
        terminal.print(f"warning: {warning}", style="yellow")
    terminal.print(f"memory: about {step_gb + plugins.MANAGER_GB:.1f} GB is needed, of {budget.memory_gb:.1f} GB")
    if arguments.dry_run:
        return _tell_errors(_coded([refusal.error for subject in subjects for refusal in subject.refusals]))

    work = _work_folder(arguments)
    runner = plugins.runner_for(plugin, workers, budget, step_gb, work)
    require_writable(work)
    require_writable(output)
    describe_dataset(output, root)
    terminal.print(f"running on {device} with {budget.threads} threads a step; work folder: {work}")
    machine = Machine(device, budget.threads, programs, output)
    subjects, graphs = build_all(subjects, settings, machine, shared)
    job = Job(output, arguments.command_line, graphs, runner, arguments.verbose, warnings)
    at_once = SUBJECTS_AT_ONCE if plugin.submits_jobs or budget.workers(step_gb) > 1 else 1
    return _tell_errors(_run_subjects(subjects, at_once, job, work, terminal))


def _work_folder(arguments: argparse.Namespace) -> Path:
    # Two datasets may both have a sub-01.
    name = f"dtidl-{hashlib.sha256(bytes(arguments.bids_dir)).hexdigest()[:8]}"
    return (arguments.work_dir or Path("work").resolve()) / name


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
            errors += _coded(_write_reports([subject.label for subject in batch], job, work, terminal))
    return errors


def _write_reports(labels: list[str], job: Job, work: Path, terminal: Console) -> list[DtidlError]:
    """The workers write them, side by side. One that fails there is written here, so that its error is told."""
    calls = [partial(_write_locked, job.output, label, work) for label in labels]
    written = job.runner.each(calls) if isinstance(job.runner, Workers) else [False] * len(calls)
    left = {label: (lambda: None) if done else call for label, call, done in zip(labels, calls, written, strict=True)}
    return write_each(left, job.output, terminal)


def _write_locked(output: Path, label: str, work: Path) -> None:
    with locked(work, [subject_lock(label)]):
        write_report(output, label)


def _coded(errors: list[DtidlError]) -> list[tuple[str, int]]:
    return [(str(error), error.exit_code) for error in errors]


def _tell_errors(errors: list[tuple[str, int]]) -> int:
    for message, _ in errors:
        console(stderr=True).print(f"error: {message}", style="red")
    return errors[0][1] if errors else 0
