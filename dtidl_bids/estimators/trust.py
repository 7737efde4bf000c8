"""Evidence on whether a network can be trusted on a given scan."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from dtidl_bids.base.types import Array, Json
from dtidl_bids.compute.device import CPU
from dtidl_bids.compute.tiling import bounding_box
from dtidl_bids.core import tensor
from dtidl_bids.core.gradients import Gradients, condition_number, quadratic_terms
from dtidl_bids.core.scan import Scan
from dtidl_bids.core.selection import best_subset, tensor_volumes
from dtidl_bids.estimators.fit import fit, measure, volumes_for
from dtidl_bids.estimators.maps import TensorMaps, tensors_of, within
from dtidl_bids.estimators.noise import first_fit

MIN_DIRECTIONS_TO_CHECK = 9
HELD_OUT_SHARE = 0.25
# The network's error over that of WLLS. A tensor's own misfit at high b moves it by a few percent.
TOLERANCE = 1.05
MAX_MD_BIAS = 0.05
# Of the anisotropy, and of MD's contrast. A blur of one voxel keeps less.
KEPT_RANGE = (0.8, 1.3)
CHECK_SLICES = 24


@dataclass(frozen=True)
class HeldOut:
    """How two fits agree with volumes that neither saw.

    `network` and `wlls` are relative errors in their variation with direction. That alone rewards a blur and is blind
    to MD, so the rest compare the network's MD, MD's contrast and anisotropy with what those volumes bear out.
    """

    network: float
    wlls: float
    directions: int
    md_bias: float
    contrast_kept: float
    anisotropy_kept: float

    @property
    def ratio(self) -> float:
        return self.network / max(self.wlls, 1e-9)

    @property
    def complaints(self) -> list[str]:
        low, high = KEPT_RANGE
        findings = {
            f"predicts them {self.ratio - 1:.0%} worse than WLLS": self.ratio <= TOLERANCE,
            f"is {self.md_bias:+.0%} off in MD": abs(self.md_bias) <= MAX_MD_BIAS,
            f"shows {self.contrast_kept:.0%} of MD's contrast": not (
                self.contrast_kept < low or self.contrast_kept > high
            ),
            f"shows {self.anisotropy_kept:.0%} of the anisotropy": not (
                self.anisotropy_kept < low or self.anisotropy_kept > high
            ),
        }
        return [words for words, sound in findings.items() if not sound]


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


def held_out_check(scan: Scan, mask: Array, estimator: Callable[[Scan, Array], TensorMaps]) -> HeldOut | None:
    """None where there are no directions to spare. The scan must not be denoised, which leaks between volumes."""
    spare = spare_volumes(scan.gradients)
    if spare is None:
        return None
    box = _central_slab(mask)
    scan, mask, table = scan.crop(box), mask[box], scan.gradients[spare]
    seen, unseen = scan.select(np.setdiff1d(tensor_volumes(scan.gradients), spare)), scan.signal(mask, spare)
    ours, plain = (tensors_of(within(method(seen, mask), mask)) for method in (estimator, fit))
    errors = prediction_error(ours, unseen, table), prediction_error(plain, unseen, table)

    # As b * D along each direction. The noise of `measured` is not that of `linear`, so their product holds none.
    floor = 0.05 * np.median(unseen)
    measured = np.log(np.maximum(seen.mean_b0()[mask], floor)[:, None] / np.maximum(unseen, floor))
    network, linear = ((tensors @ quadratic_terms(table.bvecs).T * table.bvals).clip(0, 6) for tensors in (ours, plain))
    tissue = linear.mean(axis=1) < 1.4 * np.median(linear.mean(axis=1))
    md_bias = (network - linear)[tissue].mean() / max(measured[tissue].mean(), 1e-9)
    ours_md, plain_md, their_md = (part.mean(axis=1) - part.mean() for part in (network, linear, measured))
    contrast = _share(ours_md @ their_md, plain_md @ their_md, len(their_md) * 0.2**2)
    ours_shape, plain_shape, their_shape = (
        (part - part.mean(axis=1, keepdims=True))[tissue] for part in (network, linear, measured)
    )
    energy = _share(np.square(ours_shape).sum(), (plain_shape * their_shape).sum(), their_shape.size * 0.03**2)
    return HeldOut(*errors, len(spare), float(md_bias), contrast, energy**0.5)


def _share(part: float, whole: float, least: float) -> float:
    """NaN where there is too little to keep a share of, as in a uniform phantom."""
    return float(part / whole) if whole > least else np.nan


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


def protocol_outside(training: Json, fitted: Gradients, voxel_sizes: Array) -> str:
    """What of a protocol a network's training did not cover, if anything."""
    found = {"b_value": fitted.mean_b, "voxel_mm": float(voxel_sizes.prod() ** (1 / 3))}
    return next(iter(_outside(training, found)), "")


def _outside(training: Json, found: dict[str, float]) -> list[str]:
    return [
        f"{_WORDS[name]} is {found[name]:.4g}, and it was trained on {low:g} to {high:g}"
        for name, (low, high) in training.get("range", {}).items()
        if name in found and not low <= found[name] <= high
    ]


def outside_training(method: str, training: Json, found: dict[str, float], gradients: Gradients) -> list[str]:
    warnings = [f"{method} is outside its training range: {words}." for words in _outside(training, found)]
    if (table := training.get("table")) and not _same_table(table, gradients):
        warnings.append(f"These {method} weights were trained for one gradient table, and this scan has another.")
    return warnings


def _same_table(table: Json, gradients: Gradients) -> bool:
    trained = Gradients(np.array(table["bvals"]), np.array(table["bvecs"]), gradients.b0_threshold)
    theirs, ours = (t.bvecs[~t.is_b0] for t in (trained, gradients))
    if len(theirs) != len(ours) or abs(trained.mean_b / gradients.mean_b - 1) > 0.1:
        return False
    return bool(np.abs(theirs @ ours.T).max(axis=1).min() > np.cos(np.radians(15)))
