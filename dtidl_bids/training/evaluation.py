"""What an estimator loses when a dense scan is cut short, judged by the directions that were left out."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage
from skimage.metrics import structural_similarity

from dtidl_bids.base.types import Array
from dtidl_bids.core import tensor
from dtidl_bids.core.gradients import Gradients, condition_number, count_directions
from dtidl_bids.core.scan import Scan
from dtidl_bids.core.selection import best_subset
from dtidl_bids.core.tensor import WHITE_MATTER_FA
from dtidl_bids.estimators.fit import fit
from dtidl_bids.estimators.maps import TensorMaps, tensors_of, within
from dtidl_bids.estimators.trust import prediction_error
from dtidl_bids.noddi.fit import PARAMETERS
from dtidl_bids.preproc.denoise import mppca

MAX_FREE_WATER = 0.5
BLUR_VOXELS = 0.5
# Each map's factor to the units of the table, and its full range in them.
SCALARS = {"fa": (1.0, 1.0), "md": (1000.0, 3.0), "ad": (1000.0, 3.0), "rd": (1000.0, 3.0)}

Estimator = Callable[[Scan, Array], TensorMaps]


@dataclass(frozen=True, eq=False)
class Split:
    """Volume numbers. The two share a b0 only if the scan has just one."""

    short: Array
    left_out: Array


def split(gradients: Gradients, directions: int, seed: int) -> Split | None:
    """The first b0 and the best-conditioned directions of the lowest usable shell; None if too few would be left."""
    b0 = np.flatnonzero(gradients.is_b0)
    shell = next((s for s in gradients.shells() if gradients.bvals[s].mean() >= 400), np.array([], dtype=int))
    if len(shell) < directions + 6 or count_directions(gradients.bvecs[shell]) < directions:
        return None
    chosen = shell[best_subset(gradients.bvecs[shell], directions, np.random.default_rng(seed))]
    rest = np.setdiff1d(shell, chosen)
    if condition_number(gradients.bvecs[rest]) > 20:
        return None
    return Split(np.r_[b0[0], chosen], np.r_[b0[1:] if len(b0) > 1 else b0, rest])


def baselines(device: torch.device) -> dict[str, Estimator]:
    def blurred(scan: Scan, mask: Array) -> TensorMaps:
        return fit(
            replace(scan, data=ndimage.gaussian_filter(scan.data, (BLUR_VOXELS,) * 3 + (0,))), mask, None, device
        )

    return {
        "wlls": lambda scan, mask: fit(scan, mask, None, device),
        "mppca+wlls": lambda scan, mask: fit(replace(scan, data=mppca(scan.data, device)[0]), mask, None, device),
        "blur+wlls": blurred,
    }


@dataclass(frozen=True, eq=False)
class Judge:
    region: Array
    white: Array
    reference: TensorMaps
    unseen: Scan

    @classmethod
    def of(cls, scan: Scan, mask: Array, volumes: Split) -> "Judge":
        inner = ndimage.binary_erosion(mask, border_value=1)
        left_out = scan.select(volumes.left_out)
        # Chosen from all the volumes, so that neither side's noise selects the voxels.
        dense = fit(scan.select(np.union1d(volumes.short, volumes.left_out)), mask)
        assert dense.fa is not None
        weighted = left_out.select(np.flatnonzero(~left_out.gradients.is_b0))
        return cls(inner, inner & (dense.fa > WHITE_MATTER_FA), fit(left_out, mask), weighted)

    def scores(self, maps: TensorMaps) -> dict[str, float]:
        assert maps.v1 is not None and self.reference.v1 is not None
        tensors = tensors_of(within(maps, self.region))
        scores = {
            "angle": float(tensor.angle_between(maps.v1[self.white], self.reference.v1[self.white]).mean()),
            "signal": prediction_error(tensors, self.unseen.signal(self.region), self.unseen.gradients),
        }
        for name, (factor, peak) in SCALARS.items():
            if (estimate := getattr(maps, name)) is not None:
                found = self._compare(estimate * factor, getattr(self.reference, name) * factor, peak)
                scores |= {f"{name}_{metric}": value for metric, value in found.items()}
        return scores

    def _compare(self, estimate: Array, reference: Array, peak: float) -> dict[str, float]:
        error = (estimate - reference)[self.region].astype(np.float64)
        # Slice by slice, as the papers do.
        across = int(np.argmin(estimate.shape))
        _, similarity = structural_similarity(estimate, reference, data_range=peak, channel_axis=across, full=True)
        return {
            "mae": float(np.abs(error).mean()),
            "nrmse": float(np.linalg.norm(error) / np.linalg.norm(reference[self.region])),
            "psnr": float(10 * np.log10(peak**2 / np.mean(error**2))),
            "ssim": float(similarity[self.region].mean()),
            "wm_bias": float(estimate[self.white].mean() / reference[self.white].mean() - 1),
        }


def shorten_shells(gradients: Gradients, directions: int, seed: int) -> Array | None:
    """The b0 volumes and the best-conditioned directions of each shell; None if that would drop nothing."""
    rng, kept = np.random.default_rng(seed), [np.flatnonzero(gradients.is_b0)]
    for shell in gradients.shells():
        kept.append(shell[best_subset(gradients.bvecs[shell], directions, rng)] if len(shell) > directions else shell)
    volumes = np.sort(np.concatenate(kept))
    return volumes if len(volumes) < len(gradients) else None


def noddi_scores(estimate: Array, reference: Array) -> dict[str, float]:
    """Of (voxels, 3) values, where free water is under a half."""
    error = (estimate - reference)[reference[:, 1] < MAX_FREE_WATER].astype(np.float64)
    scores: dict[str, float] = {}
    for name, values in zip(PARAMETERS, error.T, strict=True):
        scores |= {f"{name}_mae": float(np.abs(values).mean()), f"{name}_bias": float(values.mean())}
    return scores
