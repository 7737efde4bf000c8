"""From a scan's plan to its graph of steps."""

import math
from dataclasses import replace

from dtidl_bids.core.settings import Settings
from dtidl_bids.engine.allocation import GB
from dtidl_bids.engine.graph import Named
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.pipeline.plan import ScanPlan, SubjectPlan
from dtidl_bids.pipeline.stages import STAGES
from dtidl_bids.stages.graph import Machine, ScanGraph

# A step holds about this many copies of the series, beside the libraries and one tile.
SERIES_COPIES = 3
BASE_MEMORY_GB = 1.5


def prepare(settings: Settings) -> Named:
    """What all scans share. Each file is read here, so that a bad one stops the run before it starts."""
    shared = Named()
    for stage in STAGES:
        stage.prepare(settings, shared)
    return shared


def build(plan: ScanPlan, settings: Settings, machine: Machine, shared: Named) -> ScanGraph:
    # Steps get the scan without its choices, so that one more estimator does not run them all again.
    scan = ScanFiles(plan.entities, plan.runs, anatomy=plan.anatomy)
    graph = ScanGraph(scan, plan.images, plan.choices, settings, machine, shared)
    for stage in STAGES:
        for choice in plan.choices[stage.name]:
            graph.entries += [choice.entry(stage.name)] if choice.reason else []
            if choice.runs:
                stage.build(graph, choice)
    return graph


def build_all(
    subjects: list[SubjectPlan], settings: Settings, machine: Machine, shared: Named
) -> tuple[list[SubjectPlan], dict[str, ScanGraph]]:
    """The subjects, in which a scan whose graph cannot be built is now a refusal; and the others' graphs by name."""
    built, graphs = [], {}
    for subject in subjects:
        refusals = list(subject.refusals)
        for scan in subject.scans:
            try:
                graphs[scan.name] = build(scan, settings, machine, shared)
            except Exception as error:
                refusals.append(scan.refused(error))
        built.append(replace(subject, scans=[scan for scan in subject.scans if scan.name in graphs], refusals=refusals))
    return built, graphs


def memory_gb(plan: ScanPlan) -> float:
    copies = SERIES_COPIES + max(choice.series_copies for choice in plan.all_choices())
    return BASE_MEMORY_GB + copies * 4 * math.prod(plan.runs[0].shape) * len(plan.gradients) / GB
