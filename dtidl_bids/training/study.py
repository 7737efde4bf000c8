"""What a study would find: how many directions an estimate is worth, and whether it keeps changes and makes none."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from dtidl_bids.base.types import Array
from dtidl_bids.core import tensor
from dtidl_bids.core.gradients import quadratic_terms
from dtidl_bids.core.scan import Scan
from dtidl_bids.core.tensor import DUAL, TRACELESS
from dtidl_bids.estimators.maps import TensorMaps, from_tensors, tensors_of, within
from dtidl_bids.training.evaluation import Estimator, Judge

# Left out, for the reference's noise to be known.
MIN_DIRECTIONS = 10
GREY_MATTER_FA = 0.2
# Rises of radial diffusivity: over half of the brain, and in spheres.
DIFFUSE_RISE, FOCAL_RISE, FOCAL_RADIUS_MM, FOCAL_SPACING_MM = 0.15, 0.6, 3.0, 16.0


@dataclass(frozen=True, eq=False)
class Study:
    """Regions are chosen by the reference alone. `own_error` is its expected squared error in `tissue`."""

    judge: Judge
    tissue: Array
    sigma: float
    own_error: Array

    @classmethod
    def of(cls, judge: Judge) -> "Study | None":
        table, md = judge.unseen.gradients, judge.reference.md
        if len(table) < MIN_DIRECTIONS:
            return None
        tissue = judge.region & (np.abs(md / np.median(md[judge.region]) - 1) < 0.3)
        signal, shape = (
            judge.unseen.signal(tissue),
            tensor.attenuation(tensors_of(within(judge.reference, tissue)), table),
        )
        expected = shape * (signal.sum(axis=1) / shape.sum(axis=1))[:, None]
        variance = np.square(signal - expected).sum(axis=1) / (len(table) - 6)
        rows = table.bvals[:, None] * np.c_[np.ones(len(table)), quadratic_terms(table.bvecs) @ TRACELESS.T]
        information = (np.square(expected) @ (rows[:, :, None] * rows[:, None]).reshape(len(table), -1)).reshape(
            -1, 6, 6
        )
        gain = np.trace(np.linalg.inv(information + 1e-9 * np.eye(6))[:, 1:, 1:], axis1=1, axis2=2)
        return cls(judge, tissue, float(np.sqrt(np.median(variance))), variance * gain)

    def worth(self, maps: TensorMaps) -> float:
        """The number of directions at which WLLS has this squared error in the tensor's anisotropic part."""
        ours, theirs = (tensors_of(within(found, self.tissue)) for found in (maps, self.judge.reference))
        # A few voxels with next to no signal would rule both means.
        usual = self.own_error < np.percentile(self.own_error, 98)
        own, apart = self.own_error[usual].mean(), np.square((ours - theirs)[usual] @ DUAL.T).sum(axis=1).mean()
        return float(len(self.judge.unseen.gradients) * own / (apart - own)) if apart > 1.05 * own else np.nan

    def trials(self, short: Scan, seed: int) -> "Trials":
        reference, rng = self.judge.reference, np.random.default_rng(seed)
        assert reference.fa is not None and reference.rd is not None and reference.v1 is not None
        white = self.tissue & (reference.fa > tensor.WHITE_MATTER_FA)
        half = np.indices(white.shape)[0] < np.median(np.nonzero(self.tissue)[0])
        spheres = _spheres(white & ~ndimage.binary_dilation(half, iterations=3), short.voxel_sizes)
        rise = (DIFFUSE_RISE * half + FOCAL_RISE * spheres) * reference.rd * ((reference.fa - 0.1) * 5).clip(0, 1)
        added = rise[..., None] * (tensor.IDENTITY - tensor.dyads(reference.v1))
        factor, regions = (
            tensor.attenuation(added, short.gradients),
            {"diffuse": white & half, "focal": white & spheres},
        )

        def with_noise(data: Array, share: Array | float) -> Scan:
            real, imaginary = rng.standard_normal((2, *data.shape), dtype=np.float32) * self.sigma * share
            return replace(short, data=np.hypot(data + real, imaginary).astype(np.float32))

        true = {
            name: (region, from_tensors((tensors_of(reference) + added)[region]), within(reference, region))
            for name, region in regions.items()
            if region.any()
        }
        # Lowering a signal lowers its noise, which is made up.
        changed = with_noise(short.data * factor, np.sqrt((1 - factor**2).clip(0)))
        return Trials(with_noise(short.data, 1.0), changed, white, self.tissue & (reference.fa < GREY_MATTER_FA), true)


def _spheres(allowed: Array, voxel_sizes: Array) -> Array:
    """Around the deepest allowed voxel of each block."""
    depth, centres = ndimage.distance_transform_edt(allowed, voxel_sizes), np.zeros(allowed.shape, dtype=bool)
    blocks = np.moveaxis(np.indices(allowed.shape), 0, -1) * voxel_sizes // FOCAL_SPACING_MM @ [1e4, 1e2, 1] + 1
    labels = (blocks * (depth > voxel_sizes.min())).astype(int)
    for place in ndimage.maximum_position(depth, labels, np.unique(labels[labels > 0])) if labels.any() else ():
        centres[place] = True
    return ndimage.distance_transform_edt(~centres, voxel_sizes) <= FOCAL_RADIUS_MM if centres.any() else centres


@dataclass(frozen=True, eq=False)
class Trials:
    """The short scan with 1.41 times its noise, and with changes. `true` has their regions, after and before."""

    noisy: Scan
    changed: Scan
    white: Array
    grey: Array
    true: dict[str, tuple[Array, TensorMaps, TensorMaps]]

    def scores(self, estimator: Estimator, mask: Array, base: TensorMaps) -> dict[str, float]:
        noisy, changed, scores = estimator(self.noisy, mask), estimator(self.changed, mask), {}

        def mean(maps: TensorMaps, name: str, region: Array | slice = slice(None)) -> float:
            return float(getattr(maps, name)[region].mean())

        for kind, (region, after, before) in self.true.items():
            for name in ("fa", "md"):
                shown = mean(changed, name, region) - mean(base, name, region)
                scores[f"{kind}_{name}_kept"] = shown / (mean(after, name) - mean(before, name))
        for label, name, region in (("wm", "fa", self.white), ("wm", "md", self.white), ("gm", "fa", self.grey)):
            if region.any():
                scores[f"noise_shift_{label}_{name}"] = mean(noisy, name, region) / mean(base, name, region) - 1
        return scores
