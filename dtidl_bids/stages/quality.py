"""The table of a scan's metrics: those of its series, and those that the other stages found."""

import numpy as np

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array
from dtidl_bids.core.scan import Scan
from dtidl_bids.derivatives.columns import write_columns
from dtidl_bids.estimators import trust
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.qc import metrics
from dtidl_bids.qc.metrics import Metrics
from dtidl_bids.stages.choice import Choice
from dtidl_bids.stages.graph import Output, ScanGraph, staging_folder
from dtidl_bids.stages.reading import longest, raw, rough_mask
from dtidl_bids.stages.series import CORRECTED, Corrected
from dtidl_bids.stages.stage import Stage


def build(graph: ScanGraph, choice: Choice) -> None:
    run = longest(graph.scan)
    of_input = graph.step("measure_input", measure_input, run=raw(graph, run), mask=rough_mask(graph, run))
    others = [of_input, *(output.metrics for output in graph.outputs.values())]
    graph.output("quality", write, scan=graph.scan, corrected=graph[CORRECTED], others=others)


def measure_input(run: Scan, mask: Array) -> Metrics:
    found = metrics.of_series("raw", run, mask) if (~run.gradients.is_b0).sum() > 1 else {}
    try:
        return found | {"raw_snr": trust.b0_snr(run, mask)}
    except DataError:
        return found


def write(scan: ScanFiles, corrected: Corrected, others: list[Metrics]) -> Output:
    found = metrics.of_acquisition(corrected.scan, corrected.mask) | metrics.of_series(
        "t1", corrected.scan, corrected.mask
    )
    found |= {name: value for part in others for name, value in part.items()}
    found = {name: float(f"{found[name]:.6g}") for name in metrics.DESCRIPTIONS if np.isfinite(found.get(name, np.nan))}
    about = metrics.sidecar()
    write_columns(
        staging_folder(), f"{scan.name}_desc-image_qc", {name: [found.get(name, np.nan)] for name in about}, about
    )
    return Output(metrics=found)


STAGE = Stage("quality", lambda request: [Choice("measure")], build)
