"""Checking each run's gradient table against its anatomy."""

from dataclasses import replace

import numpy as np

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array, Json
from dtidl_bids.core.scan import Scan
from dtidl_bids.engine.graph import Key
from dtidl_bids.estimators.fit import fit
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.preproc.bvec_check import Coherence, check_coherence, describe
from dtidl_bids.qc.metrics import Metrics
from dtidl_bids.stages.choice import Choice, Request
from dtidl_bids.stages.graph import Output, ScanGraph
from dtidl_bids.stages.reading import raw, rough_mask
from dtidl_bids.stages.stage import Stage

NAME = "b-vector check"
# One a run, where the tables are to be fixed.
FIXES = Key[list[Coherence]]("fixes")


def choose(request: Request) -> list[Choice]:
    mode = request.settings.bvec_check
    return [Choice("none" if mode == "off" else "coherence", f"--bvec-check {mode}", mode)]


def build(graph: ScanGraph, choice: Choice) -> None:
    checks = [
        graph.step(graph.name_for(run, "check_bvecs"), check, run=raw(graph, run), mask=rough_mask(graph, run))
        for run in graph.scan.runs
    ]
    graph.revise(graph.output("bvec_check", tell, scan=graph.scan, choice=choice, checks=checks))
    if choice.requested == "fix":
        graph[FIXES] = checks


def check(run: Scan, mask: Array) -> Coherence:
    try:
        tensors = fit(run, mask).tensor
    except DataError:
        return Coherence("cannot tell", np.eye(3))
    assert tensors is not None
    return check_coherence(tensors, mask, run.voxel_sizes)


def tell(scan: ScanFiles, choice: Choice, checks: list[Coherence]) -> Output:
    verdicts, warnings, fixed = [], [], choice.requested == "fix"
    for run, found in zip(scan.runs, checks, strict=True):
        table, verdict = (run.bvec or run.path).name, str(found.verdict)
        if found.verdict == "mismatch":
            rows = describe(run.from_file_axes.T @ found.correction @ run.from_file_axes)
            verdict = f"fixed to {rows}" if fixed else f"mismatch, {rows} fits better"
            action = "That was applied" if fixed else "Directions are wrong as they stand; --bvec-check fix applies it"
            warnings.append(
                f"{table} does not fit the anatomy: fibres are more coherent with its rows as {rows}. {action}."
            )
        verdicts.append(f"{table}: {verdict}")
    entry = replace(choice, reason="; ".join(verdicts)).entry(NAME)
    return Output(warnings, metrics={"bvec_mismatch": float(bool(warnings) and not fixed)}, entry=entry)


def methods(entry: Json, metrics: Metrics) -> str:
    fixed = "fixed to" in entry["Reason"]
    return "Axes of the gradient table were flipped or swapped to maximise fibre coherence." if fixed else ""


STAGE = Stage(NAME, choose, build, methods)
