"""The corrected series: joining runs that no motion correction has joined, the mask, and writing them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array, Json
from dtidl_bids.core.scan import Scan, run_numbers
from dtidl_bids.derivatives.confounds import write_confounds
from dtidl_bids.derivatives.images import write_table, write_volume
from dtidl_bids.derivatives.results import Results
from dtidl_bids.derivatives.sidecars import shared_metadata, sources
from dtidl_bids.engine.graph import Key
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.preproc import alignment, intensity
from dtidl_bids.preproc.alignment import Alignment
from dtidl_bids.preproc.bvec_check import Coherence
from dtidl_bids.preproc.consistency import check_joined
from dtidl_bids.preproc.mask import brain_mask
from dtidl_bids.qc import metrics
from dtidl_bids.qc.plausibility import mask_doubts
from dtidl_bids.reports.blocks import heading, picture
from dtidl_bids.reports.comparisons import Look, before_and_after
from dtidl_bids.reports.mosaic import Scale, mosaic
from dtidl_bids.stages import drift
from dtidl_bids.stages.bvec_check import FIXES
from dtidl_bids.stages.choice import Choice
from dtidl_bids.stages.fsl import backend
from dtidl_bids.stages.fsl.programs import Programs
from dtidl_bids.stages.graph import Output, ScanGraph, save_picture, staging_folder
from dtidl_bids.stages.reading import RUNS, raw, rough_mask
from dtidl_bids.stages.stage import Stage
from dtidl_bids.stages.susceptibility.steps import FIELDS, TOPUP_ROWS, PlacedField

# Of the largest run's brain. Unwarping and motion leave over 0.9 of it in real scans.
MIN_KEPT = 0.85


@dataclass(frozen=True, eq=False)
class Corrected:
    alignment: Alignment
    mask: Array
    gains: Array
    run_numbers: Array

    @property
    def scan(self) -> Scan:
        return self.alignment.scan


CORRECTED = Key[Corrected]("corrected")
# The plan's entries that led to it.
HISTORY = Key[list[Json]]("history")


class Parts(NamedTuple):
    """What a corrected series is made from."""

    runs: list[Scan]
    fixes: list[Coherence] | None
    fields: dict[int, PlacedField]
    topup_rows: list[int] | None
    drift: bool
    # The user's, if it lies on the scan.
    mask: Array | None

    @classmethod
    def of(cls, graph: ScanGraph) -> "Parts":
        given, fields = graph.scan.anatomy.brain, graph.get(FIELDS) or {}
        mask = rough_mask(graph, graph.scan.runs[0]) if given and given.on_scan else None
        return cls(graph[RUNS], graph.get(FIXES), fields, graph.get(TOPUP_ROWS), graph.runs(drift.STAGE.name), mask)

    @property
    def scans(self) -> list[Scan]:
        """The runs, with their tables fixed if that was asked for."""
        if self.fixes is None:
            return self.runs
        return [
            replace(s, gradients=s.gradients.rotated(c.correction)) for s, c in zip(self.runs, self.fixes, strict=True)
        ]

    @property
    def hz(self) -> list[Array | None] | None:
        """Each run's field, if any has one."""
        each = [field.hz for _, field in sorted(self.fields.items())]
        return each if any(hz is not None for hz in each) else None

    @property
    def coefficients(self) -> backend.Coefficients | None:
        """topup's own files, if they can serve."""
        return self.fields[0].coefficients if self.topup_rows else None

    def brain(self, scan: Scan) -> Array:
        return brain_mask(scan) if self.mask is None else self.mask

    def finish(self, aligned: Alignment) -> Corrected:
        mask, numbers = self.brain(aligned.scan) & aligned.in_view, run_numbers(self.runs)
        if not mask.any():
            raise DataError("its runs have no part of the brain in common")
        gains = intensity.gains(aligned.scan, numbers, mask, self.drift)
        for number in np.flatnonzero(gains != 1):
            aligned.scan.data[..., number] *= np.float32(gains[number])
        return Corrected(aligned, mask, gains, numbers)


def joined(graph: ScanGraph) -> Corrected:
    if graph.get(CORRECTED) is None:
        parts, first = Parts.of(graph), graph.scan.runs[0]
        if parts.runs == [raw(graph, first)] and not parts.fields and not parts.drift:
            graph[CORRECTED] = graph.step("merge", as_given, parts=parts, mask=rough_mask(graph, first))
        else:
            graph[CORRECTED] = graph.step(
                "merge", merge, parts=parts, programs=graph.machine.programs, device=graph.device
            )
    return graph[CORRECTED]


def build(graph: ScanGraph, choice: Choice) -> None:
    parts, corrected, mask = Parts.of(graph), joined(graph), rough_mask(graph, graph.scan.runs[0])
    graph[HISTORY] = list(graph.entries)
    about = {"Sources": sources(graph.images), "Plan": graph[HISTORY]}
    graph.output("series", write, scan=graph.scan, parts=parts, corrected=corrected, mask=mask, about=about)
    masks = [rough_mask(graph, run) for run in graph.scan.runs]
    graph.output("coverage", judge, scan=graph.scan, corrected=corrected, masks=masks)


def as_given(parts: Parts, mask: Array) -> Corrected:
    """A single run that nothing has changed, whose first mask therefore stands."""
    return Corrected(alignment.merge(parts.scans), mask, np.ones(len(parts.runs[0].gradients)), run_numbers(parts.runs))


def merge(parts: Parts, programs: Programs, device: torch.device) -> Corrected:
    if parts.coefficients and parts.topup_rows:
        return parts.finish(backend.apply_topup(parts.scans, parts.topup_rows, parts.coefficients, programs))
    return parts.finish(alignment.merge(parts.scans, parts.hz, device))


def write(scan: ScanFiles, parts: Parts, corrected: Corrected, mask: Array, about: Json) -> Output:
    found, series, folder = corrected.alignment, corrected.scan, staging_folder()

    def save(ending: str, data: Array, sidecar: Json) -> None:
        write_volume(folder, f"{scan.name}_{ending}", data, series.affine, sidecar | about)

    save("desc-preproc_dwi", series.data, shared_metadata(scan.runs) | {"SkullStripped": False})
    write_table(folder / f"{scan.name}_desc-preproc_dwi.bvec", series.gradients, series.affine)
    save("desc-brain_mask", corrected.mask, {"Type": "Brain"})
    save("dwiref", series.mean_b0(), {"Description": "The mean of the corrected b0 volumes", "SkullStripped": False})
    write_confounds(
        folder, scan.name, found, corrected.gains, corrected.run_numbers, [run.path.name for run in scan.runs]
    )
    old, new = Look.of(parts.runs[0], mask), Look.of(series, mask)
    measured = metrics.of_motion(found.comparable(), corrected.run_numbers)
    if parts.hz and (hz := parts.hz[0]) is not None:
        save_picture(scan, "susceptibility", before_and_after(old.low_b0, new.low_b0, old.aspect, "difference"))
        measured |= {} if scan.runs[0].assumed else metrics.of_field(hz[corrected.mask])
    if found.motion is not None:
        save_picture(scan, "motion", before_and_after(old.spread, new.spread, old.aspect, "difference"))
    if found.contrast_to_noise is not None:
        words = {"Description": "eddy's b0 SNR, then its contrast-to-noise ratio of each shell"}
        save("model-eddy_param-cnr_dwimap", found.contrast_to_noise, words | {"Model": {"Description": "FSL eddy"}})
    return Output([*found.notes, *_dropout_warning(found)], [], measured)


def judge(scan: ScanFiles, corrected: Corrected, masks: list[Array]) -> Output:
    """`masks` are each run's own."""
    series, numbers, names = corrected.scan, corrected.run_numbers, [run.path.name for run in scan.runs]
    warnings, doubts = list[str](), mask_doubts(corrected.mask, series.voxel_sizes)
    brains = np.array([mask.sum() * run.voxel_sizes.prod() for mask, run in zip(masks, scan.runs, strict=True)])
    # A mask that was drawn on a T1w is tighter than the runs' own.
    tight = scan.anatomy.brain and not scan.anatomy.brain.on_scan
    kept = brains.min() if tight else corrected.mask.sum() * series.voxel_sizes.prod()
    if (kept := kept / brains.max()) < MIN_KEPT:
        thin = brains.min() < MIN_KEPT * brains.max()
        cause = (
            f"{names[brains.argmin()]} does not cover the rest" if thin else "the rest is not in view in all volumes"
        )
        doubts.append(f"The mask holds only {kept:.0%} of the brain in {names[brains.argmax()]}: {cause}.")
    for run in np.setdiff1d(numbers, numbers[series.gradients.is_b0]):
        if not intensity.shared_shells(series.gradients, numbers, run):
            warnings.append(f"{names[run]} has no b0 and shares no shell, so its gain is taken to be the others'.")
        elif (gain := corrected.gains[numbers == run][0]) != 1:
            warnings.append(f"{names[run]} has no b0 and another gain; it is scaled by {gain:.2f}, by a shared shell.")
    if len(names) > 1:
        doubts += [f"With {', '.join(names)} joined, {words}." for words in check_joined(series, corrected.mask)]
    return Output(warnings, doubts)


def _dropout_warning(found: Alignment) -> list[str]:
    if found.dropped is None or found.replaced is None:
        return []
    left = found.dropped.sum(axis=1) * ~found.replaced
    if not left.any():
        return []
    volumes = ", ".join(map(str, np.flatnonzero(left)))
    return [
        f"{left.sum()} slices lost signal (volumes {volumes}) and stay so: too few directions to predict them from."
    ]


def report(results: Results) -> Iterator[Json]:
    if (b0 := results.volume("dwiref")) is not None:
        scale = Scale(0, float(np.percentile(b0[results.mask], 95)), "b0 signal")
        yield heading("Brain mask")
        yield picture(
            "Outlined on the mean b0", mosaic(b0, results.mask, results.voxel_sizes, scale, outline=results.mask)
        )


STAGE = Stage("series", lambda request: [Choice("write")], build, report=report)
