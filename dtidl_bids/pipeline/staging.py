"""The steps that write a scan's derivatives into the work folder, from where they are published together."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dtidl_bids.bids import derivatives
from dtidl_bids.bids.confounds import write_confounds
from dtidl_bids.bids.names import map_name, stem
from dtidl_bids.bids.plan import ScanPlan, step_entry
from dtidl_bids.bids.tables import write_table
from dtidl_bids.core.types import Array, Json
from dtidl_bids.noddi.fit import NoddiMaps
from dtidl_bids.pipeline.correction import Corrected
from dtidl_bids.pipeline.estimation import Estimate
from dtidl_bids.pipeline.fields import MeasuredField
from dtidl_bids.preproc.bvec_check import Coherence, describe


@dataclass(frozen=True)
class Staged:
    files: list[Path]
    steps: list[Json]
    warnings: list[str]
    estimates: dict[str, Json] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    # Warnings that call for a look at the scan, and that no metric stands for.
    doubts: list[str] = field(default_factory=list)


def staging_folder() -> Path:
    return Path("derivatives").absolute()


def stage_series(
    plan: ScanPlan,
    corrected: Corrected,
    measured: MeasuredField | None,
    checks: list[Coherence],
    noise_maps: list[tuple[Array, Array] | None],
) -> Staged:
    found, folder, name = corrected.alignment, staging_folder(), plan.name
    scan = found.scan
    step, warnings = _table_verdicts(plan, checks)
    steps = [*plan.steps(), step]
    common: Json = {"Sources": derivatives.sources(plan.images), "Plan": steps}

    def write(ending: str, data: Array, sidecar: Json) -> None:
        derivatives.write_volume(folder, f"{name}_{ending}", data, scan.affine, sidecar | common)

    write("desc-preproc_dwi", scan.data, derivatives.shared_metadata(plan.runs) | {"SkullStripped": False})
    write_table(folder / f"{name}_desc-preproc_dwi.bvec", scan.gradients, scan.affine)
    write("desc-brain_mask", corrected.mask, {"Type": "Brain"})
    write("dwiref", scan.mean_b0(), {"Description": "The mean of the corrected b0 volumes", "SkullStripped": False})
    write_confounds(folder, name, found, corrected.gains, corrected.run_numbers, [run.path.name for run in plan.runs])
    if measured:
        write(
            "desc-preproc_fieldmap",
            measured.hz,
            {"Description": "Off-resonance over the corrected head", "Units": "Hz"},
        )
    if found.contrast_to_noise is not None:
        about = {"Description": "eddy's b0 SNR, then its contrast-to-noise ratio of each shell"}
        write("model-eddy_param-cnr_dwimap", found.contrast_to_noise, about | {"Model": {"Description": "FSL eddy"}})
    for run, noise in zip(plan.runs, noise_maps, strict=False):
        if noise is not None:
            source = name if len(plan.runs) == 1 else stem(run.output_entities)
            about = {"Description": "Standard deviation of the noise, before any resampling"}
            sidecar = about | {"Model": {"Description": "MP-PCA"}, "Sources": derivatives.sources([run])}
            derivatives.write_volume(folder, map_name(source, "noise", None, "mppca"), *noise, sidecar)
    warnings += [*found.notes, *_dropout_warning(corrected)]
    unfixed = plan.bvec_check != "fix" and any(check.verdict == "mismatch" for check in checks)
    metrics, doubts = {"bvec_mismatch": float(unfixed)} if checks else {}, list(measured.notes if measured else ())
    return Staged(sorted(folder.iterdir()), steps, warnings, metrics=metrics, doubts=doubts)


def stage_maps(plan: ScanPlan, series: Staged, estimate: Estimate) -> Staged:
    method, maps, affine = estimate.choice.method, estimate.maps, plan.runs[0].affine
    step = step_entry("NODDI" if isinstance(maps, NoddiMaps) else "tensor", estimate.choice)
    sidecar = {"Sources": derivatives.sources(plan.runs), "Plan": [*series.steps, step]}
    if isinstance(maps, NoddiMaps):
        derivatives.write_noddi(staging_folder(), plan.name, method, maps, affine, estimate.details, sidecar)
    else:
        derivatives.write_maps(staging_folder(), plan.name, method, maps, affine, estimate.details, sidecar)
    return Staged(
        sorted(staging_folder().iterdir()),
        [step],
        estimate.warnings,
        {method: estimate.details},
        doubts=estimate.doubts,
    )


def _table_verdicts(plan: ScanPlan, checks: list[Coherence]) -> tuple[Json, list[str]]:
    verdicts, warnings = [], []
    for run, check in zip(plan.runs, checks, strict=False):
        table, verdict = (run.bvec or run.path).name, str(check.verdict)
        if check.verdict == "mismatch":
            rows = describe(run.from_file_axes.T @ check.correction @ run.from_file_axes)
            fixed = plan.bvec_check == "fix"
            verdict = f"fixed to {rows}" if fixed else f"mismatch, {rows} fits better"
            action = "That was applied" if fixed else "Directions are wrong as they stand; --bvec-check fix applies it"
            warnings.append(
                f"{table} does not fit the anatomy: fibres are more coherent with its rows as {rows}. {action}."
            )
        verdicts.append(f"{table}: {verdict}")
    method, reason = ("coherence", "; ".join(verdicts)) if checks else ("none", "--bvec-check off")
    return {"Step": "b-vector check", "Method": method, "Requested": plan.bvec_check, "Reason": reason}, warnings


def _dropout_warning(corrected: Corrected) -> list[str]:
    found = corrected.alignment
    if found.dropped is None or found.replaced is None:
        return []
    left = found.dropped.sum(axis=1) * ~found.replaced
    if not left.any():
        return []
    volumes = ", ".join(map(str, np.flatnonzero(left)))
    return [
        f"{left.sum()} slices lost signal (volumes {volumes}) and stay so: too few directions to predict them from."
    ]
