"""Evidence on whether a network can be trusted on a given scan."""

from dataclasses import dataclass

import numpy as np
import torch

from dtidl_bids.base.types import Array, Json
from dtidl_bids.compute.device import CPU
from dtidl_bids.compute.tiling import bounding_box
from dtidl_bids.core import tensor
from dtidl_bids.core.gradients import Gradients, condition_number
from dtidl_bids.core.scan import Scan
from dtidl_bids.core.selection import best_subset, tensor_volumes
from dtidl_bids.estimators.fit import fit, measure, volumes_for
from dtidl_bids.estimators.maps import TensorMaps, tensors_of, within
from dtidl_bids.estimators.network import Network
from dtidl_bids.estimators.noise import first_fit

MIN_DIRECTIONS_TO_CHECK = 9
HELD_OUT_SHARE = 0.25
# A network passes unless it is worse by more than this, so that a tie does not split a cohort between methods.
TOLERANCE = 1.01
CHECK_SLICES = 24


@dataclass(frozen=True)
class HeldOut:
    """Relative errors in predicting volumes that neither fit saw."""

    network: float
    wlls: float
    directions: int

    @property
    def ratio(self) -> float:
        return self.network / max(self.wlls, 1e-9)

    @property
    def passed(self) -> bool:
        return self.ratio <= TOLERANCE


def prediction_error(tensors: Array, signal: Array, gradients: Gradients) -> float:
    """How well (voxels, 6) tensors predict the way weighted signals vary with direction; their level is fitted."""
    shape = tensor.attenuation(tensors, gradients)
    predicted = shape * (signal.mean(axis=1) / shape.mean(axis=1))[:, None]
    return float(np.sqrt(np.mean((predicted - signal) ** 2)) / signal.mean())


def spare_volumes(gradients: Gradients) -> Array | None:
    """Weighted volumes that can be held out with a well-determined tensor left, if there are any."""
    weighted = np.flatnonzero(~gradients.is_b0)
    if len(weighted) < MIN_DIRECTIONS_TO_CHECK or not gradients.is_b0.any():
        return None
    if condition_number(gradients.bvecs[weighted]) > 10:
        return None
    weighted = np.intersect1d(weighted, tensor_volumes(gradients))
    count = min(max(round(HELD_OUT_SHARE * len(weighted)), 3), len(weighted) - 6)
    kept = weighted[best_subset(gradients.bvecs[weighted], len(weighted) - count, np.random.default_rng(0), starts=2)]
    return np.setdiff1d(weighted, kept) if count >= 3 and condition_number(gradients.bvecs[kept]) < 10 else None


def held_out_check(scan: Scan, mask: Array, network: Network, device: torch.device = CPU) -> HeldOut | None:
    """None where there are no directions to spare. The scan must not be denoised, which leaks between volumes."""
    spare = spare_volumes(scan.gradients)
    if spare is None:
        return None
    box = _central_slab(mask)
    scan, mask = scan.crop(box), mask[box]
    seen, unseen = scan.select(np.setdiff1d(tensor_volumes(scan.gradients), spare)), scan.signal(mask, spare)
    network_error, wlls_error = (
        prediction_error(tensors_of(within(fit(seen, mask, model, device), mask)), unseen, scan.gradients[spare])
        for model in (network, None)
    )
    return HeldOut(network_error, wlls_error, len(spare))


def _central_slab(mask: Array) -> tuple[slice, ...]:
    """Tens of thousands of voxels decide as surely as the whole brain, in a third of the time."""
    middle = int(np.median(np.nonzero(mask)[2]))
    return *bounding_box(mask)[:2], slice(max(middle - CHECK_SLICES // 2, 0), middle + CHECK_SLICES // 2)


def b0_snr(scan: Scan, mask: Array) -> float:
    """In the median brain voxel. Too low on a very clean scan, whose anatomy reads as noise."""
    box, volumes = _central_slab(mask), volumes_for("superdti", scan.gradients)
    with torch.no_grad():
        first = first_fit(measure(scan.crop(box), volumes, mask[box], CPU))
    return float(np.median((first.parameters[0, 0].exp() / first.sigma[0, 0]).numpy()[mask[box]]))


def conditions(scan: Scan, fitted: Gradients, mask: Array, maps: TensorMaps) -> dict[str, float]:
    """What a scan and the part of its table that was fitted are like, under the names of a network's training range."""
    md = float(np.median(maps.md[mask]))
    return {
        "b_value": fitted.mean_b,
        "voxel_mm": float(scan.voxel_sizes.prod() ** (1 / 3)),
        "snr": b0_snr(scan, mask),
        "median_md": md,
        "median_attenuation": md * fitted.mean_b,
    }


_WORDS = {
    "b_value": "the b-value (s/mm^2)",
    "voxel_mm": "the voxel size (mm)",
    "snr": "the estimated b0 SNR",
    "median_md": "the median MD (mm^2/s)",
    "median_attenuation": "b times the median MD",
}


def outside_training(method: str, training: Json, found: dict[str, float], gradients: Gradients) -> list[str]:
    warnings = [
        f"{method} is outside its training range: {_WORDS[name]} is {found[name]:.4g}, and it was trained on "
        f"{low:g} to {high:g}."
        for name, (low, high) in training.get("range", {}).items()
        if name in found and not low <= found[name] <= high
    ]
    if (table := training.get("table")) and not _same_table(table, gradients):
        warnings.append(f"These {method} weights were trained for one gradient table, and this scan has another.")
    return warnings


def _same_table(table: Json, gradients: Gradients) -> bool:
    trained = Gradients(np.array(table["bvals"]), np.array(table["bvecs"]), gradients.b0_threshold)
    theirs, ours = (t.bvecs[~t.is_b0] for t in (trained, gradients))
    if len(theirs) != len(ours) or abs(trained.mean_b / gradients.mean_b - 1) > 0.1:
        return False
    return bool(np.abs(theirs @ ours.T).max(axis=1).min() > np.cos(np.radians(15)))
