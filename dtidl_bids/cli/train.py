"""`dtidl train`."""

import argparse
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dtidl_bids.base.errors import DataError, UsageError, blaming
from dtidl_bids.base.files import require_writable
from dtidl_bids.base.types import Json
from dtidl_bids.cli.terminal import console, progress_bar
from dtidl_bids.cli.training_inputs import Cohort, Split, credit, dense_scans, lesion_shapes, site_table, split_subjects
from dtidl_bids.compute.device import repeatable, resolve_device, short_type
from dtidl_bids.compute.weights_file import Weights, write_weights
from dtidl_bids.core.gradients import Gradients, count_directions, join
from dtidl_bids.core.selection import best_subset, tensor_volumes
from dtidl_bids.estimators.fit import volumes_for
from dtidl_bids.estimators.network import Network, Refiner
from dtidl_bids.estimators.published import PUBLISHED
from dtidl_bids.estimators.published.common import Tied
from dtidl_bids.estimators.weights import NETWORKS, load_weights
from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.noddi import medn
from dtidl_bids.noddi.model import Diffusivities
from dtidl_bids.noddi.shells import Protocol
from dtidl_bids.preproc.mask import brain_mask
from dtidl_bids.reports.training import save_loss_plot
from dtidl_bids.training import loop, noddi_task, tensor_task
from dtidl_bids.training.heads import Head, make_head
from dtidl_bids.version import __version__

MIN_DENSE_DIRECTIONS = 12


@dataclass(frozen=True)
class Task:
    network: Network | medn.MEDN
    phases: list[loop.Phase]
    record: Json


def run(arguments: argparse.Namespace) -> int:
    method, out, seed = arguments.method, arguments.out, arguments.random_seed
    if out.suffix != ".safetensors":
        raise UsageError(f"--out {out}: the name must end in .safetensors")
    device = resolve_device(arguments.device)
    require_writable(out.parent)
    datasets = [Dataset(root.resolve()) for root in arguments.datasets]
    cohort = dense_scans(datasets, arguments.b0_threshold, Protocol.of if method == "medn" else _require_dense)
    split = split_subjects(cohort, arguments.validation_share, seed)
    console().print(f"training on {len(split.training)} subjects; validating on {len(split.validation)} others")
    task = (_medn_task if method == "medn" else _tensor_task)(arguments, split, device)
    record = task.record | {
        "version": __version__,
        "seed": seed,
        "recipe": {
            "steps": arguments.steps,
            "batch_size": arguments.batch_size,
            "learning_rate": task.phases[0].learning_rate,
        },
        "data": [credit(dataset) for dataset in datasets],
        "subjects": {"training": sorted(split.training), "validation": sorted(split.validation)},
    }
    # The command is no part of a run's identity: another thread count or device may finish it.
    checkpoint = loop.Checkpoint(
        out.with_suffix(".checkpoint"), json.dumps([method, task.network.architecture, record])
    )
    with repeatable(device):
        progress = _train(task, seed, checkpoint)
    write_weights(out, method, task.network.architecture, task.network, {"command": arguments.command_line} | record)
    save_loss_plot(out.with_suffix(".png"), progress.history)
    checkpoint.path.unlink(missing_ok=True)
    option = "--noddi" if method == "medn" else "--estimator"
    console().print(f"loss plot: {out.with_suffix('.png')}\nuse it with: {option} {method} --weights {method}={out}")
    return 0


def _train(task: Task, seed: int, checkpoint: loop.Checkpoint) -> loop.Progress:
    output = console()
    if checkpoint.path.exists():
        output.print(f"resuming from {checkpoint.path}")
    with progress_bar(output) as bar:
        steps = bar.add_task("training", total=sum(phase.steps for phase in task.phases))

        def show(progress: loop.Progress) -> None:
            bar.update(steps, completed=progress.step)
            if not progress.recent:
                name, step, loss, held_out = progress.history[-1]
                output.print(
                    f"{name} step {step}: loss {loss:.4f}" + (f", validation {held_out:.4f}" if held_out else "")
                )

        return loop.train(task.network, task.phases, seed, checkpoint, show)


def _require_dense(gradients: Gradients) -> None:
    table = gradients[tensor_volumes(gradients)]
    if (count := count_directions(table.bvecs[~table.is_b0])) < MIN_DENSE_DIRECTIONS:
        raise DataError(f"it has {count} directions, and a dense scan has {MIN_DENSE_DIRECTIONS} or more")


def _learning_rate(arguments: argparse.Namespace, start: Weights[Any] | None) -> float:
    return arguments.learning_rate or (1e-3 if start else 3e-3)


def _lineage(weights: Weights[Any] | None) -> Json | None:
    if weights is None:
        return None
    return {"checksum": weights.checksum} | {key: weights.training.get(key) for key in ("command", "data")}


def _load(method: str, source: str) -> Weights[Network]:
    return load_weights(method, None if source == "shipped" else Path(source))


def _starting_network(arguments: argparse.Namespace, directions: int) -> tuple[Network, Weights[Network] | None]:
    method, paper = arguments.method, arguments.size == "paper"
    source = arguments.init or ("random" if paper else "shipped")
    torch.manual_seed(arguments.random_seed)
    if source == "random":
        kind = (PUBLISHED if paper else NETWORKS)[method]
        return kind(**kind.size | ({"directions": directions} if kind.tied else {})), None
    start = _load(method, source)
    if paper and start.network.architecture["width"] != PUBLISHED[method].size["width"]:
        raise UsageError(f"--init {source} is not of --size paper")
    return start.network.upgraded() if isinstance(start.network, Refiner) else start.network, start


def _table(arguments: argparse.Namespace) -> Gradients | None:
    """With its b0 volumes first."""
    if not arguments.table:
        return None
    table = site_table(arguments.table, arguments.b0_threshold)
    with blaming(arguments.table):
        table = table[volumes_for(arguments.method, table)]
    return table[np.argsort(~table.is_b0, kind="stable")]


def _tie(network: Network, table: Gradients | None, start: Weights[Network] | None, split: Split) -> Gradients:
    """The one table of a network that needs one: as given, or that of its weights, or the first scan's best six."""
    if table is None and start:
        table = Gradients(np.array(start.training["table"]["bvals"]), np.array(start.training["table"]["bvecs"]))
    if table is None:
        first = next(iter(split.training.values()))[0]
        dense = first.gradients[tensor_volumes(first.gradients)]
        shell = dense[dense.shells()[-1]]
        table = join([dense[dense.is_b0][:1], shell[best_subset(shell.bvecs, 6, np.random.default_rng(0))]])
        console().print(
            f"{network.name} as published serves one table; with no --table, six directions of {first.path}"
        )
    if (~table.is_b0).sum() != network.architecture["directions"]:
        raise UsageError(f"--init is for a table of {network.architecture['directions']} directions")
    for part in (module for module in network.modules() if isinstance(module, Tied)):
        part.table.copy_(torch.as_tensor(table.bvecs[~table.is_b0]))
    return table


def _tensor_task(arguments: argparse.Namespace, split: Split, device: torch.device) -> Task:
    table, teacher = _table(arguments), None if arguments.teacher == "none" else _load("dodti", arguments.teacher)
    network, start = _starting_network(arguments, 6 if table is None else int((~table.is_b0).sum()))
    table = _tie(network, table, start, split) if network.tied else table

    def heads(cohort: Cohort) -> list[Head]:
        guide = teacher.network if teacher else None
        runs = [(subject, run) for subject, runs in cohort.items() for run in runs]
        for run in (run for _, run in runs if run.was_denoised):
            console().print(f"{run.path} was denoised, which leaks between volumes, so it gives no real pairs")
        return [make_head(subject, run.load(), guide, device, run.was_denoised) for subject, run in runs]

    training, validation = heads(split.training), heads(split.validation)
    recipe = tensor_task.Recipe(
        arguments.steps,
        arguments.batch_size,
        _learning_rate(arguments, start),
        arguments.random_seed,
        table,
        lesion_shapes(arguments.lesion_masks),
    )
    network.to(device).train().set_precision(short_type(device))
    record = {
        "started_from": _lineage(start),
        "teacher": _lineage(teacher),
        "table": None if table is None else {"bvals": table.bvals.tolist(), "bvecs": table.bvecs.tolist()},
        "lesion_masks": len(recipe.lesion_shapes),
        "range": tensor_task.covered_range(training),
    }
    return Task(network, tensor_task.phases(network, training, validation, recipe, device), record)


def _medn_task(arguments: argparse.Namespace, split: Split, device: torch.device) -> Task:
    if arguments.lesion_masks:
        raise UsageError("--lesion-masks would not be used: MEDN sees one voxel at a time")
    first = next(iter(split.training.values()))[0]
    table = site_table(arguments.table, arguments.b0_threshold) if arguments.table else first.gradients
    diffusivities = Diffusivities(arguments.noddi_parallel_diffusivity, arguments.noddi_isotropic_diffusivity)
    with blaming(arguments.table or first.path):
        tensor_volumes(table)
        protocol = Protocol.of(table)
    if arguments.init == "shipped":
        raise UsageError("MEDN has no shipped weights; give --init a file from the derivatives' models/ folder")
    start = (
        None if arguments.init in (None, "random") else medn.load_medn(Path(arguments.init), protocol, diffusivities)
    )
    network = start.network if start else medn.untrained(protocol, arguments.random_seed)

    def examples(cohort: Cohort) -> noddi_task.Examples:
        parts = []
        for run in (run for runs in cohort.values() for run in runs):
            scan = run.load()
            with blaming(run.path):
                signal = scan.signal(brain_mask(scan))
                parts.append(
                    noddi_task.measured_examples(network, protocol, table, signal, scan.gradients, diffusivities)
                )
        return noddi_task.join_examples(parts)

    training, validation = examples(split.training), examples(split.validation) if split.validation else None
    phase = noddi_task.phase(network, training, validation, arguments.steps, _learning_rate(arguments, start), device)
    return Task(network, [phase], {"protocol": medn.describe(protocol, diffusivities), "started_from": _lineage(start)})
