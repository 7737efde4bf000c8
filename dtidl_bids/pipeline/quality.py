"""The steps that measure a scan's quality and draw what its derivatives alone could not show."""

from pathlib import Path

import numpy as np

from dtidl_bids.bids.columns import write_columns
from dtidl_bids.bids.names import figure_name
from dtidl_bids.bids.plan import ScanPlan
from dtidl_bids.core.errors import DataError
from dtidl_bids.core.frames import array_to_scanner
from dtidl_bids.core.types import Array
from dtidl_bids.estimators import trust
from dtidl_bids.estimators.fit import fit
from dtidl_bids.estimators.maps import TensorMaps, within
from dtidl_bids.pipeline.correction import Corrected
from dtidl_bids.pipeline.estimation import Estimate
from dtidl_bids.pipeline.fields import MeasuredField
from dtidl_bids.pipeline.normalisation import Placement
from dtidl_bids.pipeline.runs import Run
from dtidl_bids.pipeline.staging import Staged, staging_folder
from dtidl_bids.qc import comparisons, metrics
from dtidl_bids.qc.comparisons import Cut, Look
from dtidl_bids.qc.figures import as_jpeg
from dtidl_bids.qc.metrics import Metrics
from dtidl_bids.qc.mosaic import Scale, mosaic


def look(run: Run, mask: Array) -> Look:
    return Look.of(run.scan, mask)


def measure_input(run: Run, mask: Array) -> Metrics:
    found = metrics.of_series("raw", run.scan, mask) if (~run.scan.gradients.is_b0).sum() > 1 else {}
    try:
        return found | {"raw_snr": trust.b0_snr(run.scan, mask)}
    except DataError:
        return found


def stage_quality(
    plan: ScanPlan,
    raw: Metrics,
    looks: list[Look | None],
    rough_mask: Array,
    corrected: Corrected,
    field: MeasuredField | None,
    estimates: list[Estimate],
    placement: Placement | None,
    staged: list[Staged],
) -> Staged:
    """`looks` are of the first run: as read, denoised and unrung, with None for a step that did not run."""
    scan, mask, folder = corrected.alignment.scan, corrected.mask, staging_folder()
    found = metrics.of_acquisition(scan, mask) | raw | metrics.of_series("t1", scan, mask)
    found |= metrics.of_motion(corrected.alignment, corrected.run_numbers) | (
        metrics.of_field(field.hz[mask]) if field else {}
    )
    found |= {name: value for part in staged for name, value in part.metrics.items()}
    pictures = _corrections(plan, looks, Look.of(scan, rough_mask))
    if estimates and isinstance(first := estimates[0].maps, TensorMaps):
        inside = within(first, mask)
        found |= metrics.of_maps(inside.md, inside.fa, inside.fa_uncertainty)
        if check := estimates[0].check:
            found["held_out_ratio"] = check.ratio
        pictures |= _estimates(corrected, first, estimates, placement)
    if placement:
        found |= {
            "mni_dice_distance": 1 - placement.registration.dice,
            "mni_white_matter_corr": placement.registration.correlation,
        }

    found = {name: float(f"{found[name]:.6g}") for name in metrics.DESCRIPTIONS if np.isfinite(found.get(name, np.nan))}
    about = metrics.sidecar()
    write_columns(folder, f"{plan.name}_desc-image_qc", {name: [found.get(name, np.nan)] for name in about}, about)
    for label, content in pictures.items():
        Path(folder, figure_name(plan.name, label)).write_bytes(content)
    return Staged(sorted(folder.iterdir()), [], [], metrics=found)


def _corrections(plan: ScanPlan, looks: list[Look | None], final: Look) -> dict[str, bytes]:
    raw, denoised, unrung = looks
    assert raw is not None
    last, pairs = unrung or denoised or raw, {}
    if denoised:
        pairs["denoising"] = raw.weighted, denoised.weighted, "removed"
    if unrung:
        pairs["unringing"] = (denoised or raw).b0, unrung.b0, "removed"
    if plan.susceptibility.runs:
        pairs["susceptibility"] = last.low_b0, final.low_b0, "difference"
    if plan.motion.runs:
        pairs["motion"] = last.spread, final.spread, "difference"
    return {
        label: as_jpeg(comparisons.before_and_after(a, b, raw.aspect, third)) for label, (a, b, third) in pairs.items()
    }


def _estimates(
    corrected: Corrected, first: TensorMaps, estimates: list[Estimate], placement: Placement | None
) -> dict[str, bytes]:
    if first.fa is None or first.v1 is None:
        return {}
    scan, mask = corrected.alignment.scan, corrected.mask
    cut = Cut.of(mask, scan.voxel_sizes)
    pictures = {
        "thumbnail": comparisons.thumbnail(
            np.abs(first.v1 @ array_to_scanner(scan.affine).T) * first.fa[..., None], cut
        )
    }
    networks = {
        e.choice.method: e.maps for e in estimates if isinstance(e.maps, TensorMaps) and e.choice.method != "wlls"
    }
    plain = fit(scan, mask & (np.arange(mask.shape[2]) == cut.position)).fa if networks else None
    for method, maps in networks.items():
        assert maps.fa is not None and plain is not None
        pictures[method] = as_jpeg(comparisons.beside_wlls(method, maps.fa, plain, maps.fa_uncertainty, cut))
    if placement:
        pictures["registration"] = as_jpeg(
            mosaic(first.fa, mask, scan.voxel_sizes, Scale(0, 1, "FA"), placement.template_white)
        )
    return pictures
