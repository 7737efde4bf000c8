"""The numbers in desc-image_qc.tsv. Names are QSIPrep's where the definition is the same."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dtidl_bids.base.types import Array
from dtidl_bids.core.frames import array_to_scanner
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.core.scan import Scan
from dtidl_bids.core.tensor import WHITE_MATTER_FA
from dtidl_bids.preproc.alignment import Alignment, framewise_displacement

Metrics = dict[str, float]
_FIELD_STATISTICS: dict[str, Callable[[Array], Any]] = {
    "mean": np.mean,
    "median": np.median,
    "minimum": np.min,
    "maximum": np.max,
    "standard_deviation": np.std,
}
_NEIGHBOURS = "Correlation of neighbouring directions"
# Name: (what it is, units). A metric that does not apply to a scan is n/a.
DESCRIPTIONS: dict[str, tuple[str, str]] = {
    **{f"raw_dimension_{axis}": (f"Voxels along {axis}, stored LAS", "") for axis in "xyz"},
    **{f"raw_voxel_size_{axis}": (f"Voxel size along {axis}", "mm") for axis in "xyz"},
    "raw_max_b": ("Highest b-value", "s/mm^2"),
    "raw_num_directions": ("Weighted volumes", ""),
    "raw_neighbor_corr": (f"{_NEIGHBOURS}, in the input (its longest run)", ""),
    "raw_masked_neighbor_corr": (f"{_NEIGHBOURS}, in the input's brain", ""),
    "t1_neighbor_corr": (f"{_NEIGHBOURS}, after preprocessing", ""),
    "t1_masked_neighbor_corr": (f"{_NEIGHBOURS}, in the brain after preprocessing", ""),
    "raw_snr": (
        "Median b0 signal over the noise in the input; too low on very clean scans, whose anatomy reads as noise",
        "",
    ),
    "mean_fd": ("Mean framewise displacement", "mm"),
    "max_fd": ("Largest framewise displacement", "mm"),
    "mean_fd_restricted": (
        "Mean framewise displacement without shifts along the phase axis, which eddy currents cause too",
        "mm",
    ),
    "max_translation": ("Largest single translation parameter", "mm"),
    "max_rotation": ("Largest single rotation parameter", "rad"),
    "max_rel_translation": ("Largest change of one translation parameter between volumes", "mm"),
    "max_rel_rotation": ("Largest change of one rotation parameter between volumes", "rad"),
    "dropped_slices": ("Slices that lost signal", ""),
    "dropped_slices_percent": ("Slices that lost signal, of all weighted ones", "%"),
    "unreplaced_slices": ("Slices that lost signal and could not be replaced", ""),
    **{
        f"fieldmap_hz_{name}": (f"The field's {name.replace('_', ' ')} in the brain", "Hz")
        for name in _FIELD_STATISTICS
    },
    "bvec_mismatch": ("1 if a gradient table does not fit the anatomy and was left so", ""),
    "brain_volume": ("Volume of the mask", "ml"),
    "lesion_volume": ("Volume of the user's lesion masks, on the scan's grid", "ml"),
    "anat_correlation": ("Correlation of the aligned T1w's fine detail with the scan's", ""),
    "median_md": ("Median MD in the brain, by the first estimator", "um^2/ms"),
    "white_matter_fa": (f"Mean FA where it is above {WHITE_MATTER_FA}", ""),
    "median_fa_uncertainty": ("Median half-width of the 90% interval around FA", ""),
    "held_out_ratio": ("The network's error on held-out directions over that of WLLS", ""),
    "mni_dice_distance": ("1 less the Dice overlap of the brain with the template's, within the field of view", ""),
    "mni_white_matter_corr": ("Correlation of the scan's FA with the template's, away from abnormal tissue", ""),
    "tracts_found": ("Tracts found", ""),
    "tracts_missing": (
        "Tracts within the field of view that were not found, with no abnormal tissue to explain it",
        "",
    ),
    "tracts_interrupted": ("Tracts that abnormal tissue interrupts", ""),
    "signal_lost": ("Brain within the field of view that has no signal, or lies outside the mask", "ml"),
}


def sidecar() -> dict[str, dict[str, str]]:
    return {
        name: {"Description": words} | ({"Units": units} if units else {})
        for name, (words, units) in DESCRIPTIONS.items()
    }


def neighbour_correlation(signal: Array, gradients: Gradients) -> float:
    """Of (..., volumes) signals (Yeh et al. 2019); below 0.4 is poor. DIPY's, without a copy of the series."""
    weighted = np.flatnonzero(~gradients.is_b0)
    q = gradients.bvecs[weighted] * np.sqrt(gradients.bvals[weighted])[:, None]
    distances = np.minimum(*(np.linalg.norm(q[:, None] + sign * q, axis=2) for sign in (1, -1)))
    np.fill_diagonal(distances, np.inf)
    pairs = zip(weighted, weighted[distances.argmin(axis=1)], strict=True)
    return float(np.mean([np.corrcoef(signal[..., a].ravel(), signal[..., b].ravel())[0, 1] for a, b in pairs]))


def of_series(prefix: str, scan: Scan, mask: Array) -> Metrics:
    # Every other voxel gives the same correlations to three decimals.
    thinned, inside = replace(scan, data=scan.data[::2, ::2]), mask[::2, ::2]
    return {
        f"{prefix}_neighbor_corr": neighbour_correlation(thinned.data, scan.gradients),
        f"{prefix}_masked_neighbor_corr": neighbour_correlation(thinned.signal(inside), scan.gradients),
    }


def of_acquisition(scan: Scan, mask: Array) -> Metrics:
    found = {f"raw_dimension_{axis}": float(length) for axis, length in zip("xyz", mask.shape, strict=True)}
    found |= {f"raw_voxel_size_{axis}": float(size) for axis, size in zip("xyz", scan.voxel_sizes, strict=True)}
    return found | {
        "raw_max_b": float(scan.gradients.bvals.max()),
        "raw_num_directions": float((~scan.gradients.is_b0).sum()),
        "brain_volume": float(mask.sum() * scan.voxel_sizes.prod() / 1000),
    }


def of_motion(found: Alignment, run_numbers: Array) -> Metrics:
    if found.motion is None or found.dropped is None or found.replaced is None:
        return {}
    motion, restricted, scan = found.motion, found.motion.copy(), found.scan
    if scan.encoding.phase_axis is not None:
        phase = array_to_scanner(scan.affine)[:, scan.encoding.phase_axis]
        restricted[:, :3] -= np.outer(motion[:, :3] @ phase, phase)
    displacement = framewise_displacement(motion, run_numbers)
    changes = np.abs(np.diff(motion, axis=0)) * (np.diff(run_numbers) == 0)[:, None]
    return {
        "mean_fd": float(displacement.mean()),
        "max_fd": float(displacement.max()),
        "mean_fd_restricted": float(framewise_displacement(restricted, run_numbers).mean()),
        "max_translation": float(np.abs(motion[:, :3]).max()),
        "max_rotation": float(np.abs(motion[:, 3:]).max()),
        "max_rel_translation": float(changes[:, :3].max()),
        "max_rel_rotation": float(changes[:, 3:].max()),
        "dropped_slices": float(found.dropped.sum()),
        "dropped_slices_percent": float(100 * found.dropped[~scan.gradients.is_b0].mean()),
        "unreplaced_slices": float(found.dropped[~found.replaced].sum()),
    }


def of_field(hz: Array) -> Metrics:
    return {f"fieldmap_hz_{name}": float(statistic(hz)) for name, statistic in _FIELD_STATISTICS.items()}


def of_maps(md: Array, fa: Array | None, uncertainty: Array | None) -> Metrics:
    """Of the values within the mask."""
    found = {"median_md": float(np.median(md) * 1000)}
    if fa is not None and (fa > WHITE_MATTER_FA).any():
        found["white_matter_fa"] = float(fa[fa > WHITE_MATTER_FA].mean())
    return found | ({} if uncertainty is None else {"median_fa_uncertainty": float(np.median(uncertainty))})
