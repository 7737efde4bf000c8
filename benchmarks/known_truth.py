"""Newborn-like tissue and FA intervals, on signals made from a head that no network was trained on.

The truth is the yardstick's WLLS fit of all 64 directions of sherbrooke. Scans have 6 directions at b = 1000 and
Rician noise. None of the training simulator is used.
"""

import argparse

import numpy as np
from scipy import ndimage

import dtidl_bids
from benchmarks.common import header, row
from dtidl_bids.core.settings import NETWORKS
from tests.support import real

SLAB = np.s_[26:102, 18:114, 26:58]
fewdir = real.yardstick("fewdir")


class Truth:
    def __init__(self):
        scan = fewdir.load(real.series("sherbrooke"))
        short = fewdir.split(scan, 6)[0]
        self.bvals, self.bvecs = scan.bvals[short], scan.world_bvecs[short]
        self.mask, self.s0 = fewdir.brain_mask(scan)[SLAB], scan.data[SLAB][..., short[0]]
        tensors = fewdir.wlls(scan.data[SLAB][self.mask], scan.bvals, scan.world_bvecs)
        values, self.vectors = np.linalg.eigh(tensors[:, [0, 1, 2, 1, 3, 4, 2, 4, 5]].reshape(-1, 3, 3))
        self.values = values.clip(2e-5)

    def estimate(self, values, method, snr=20):
        """FA, MD and the FA interval in the mask, from a scan of these eigenvalues."""
        along = np.einsum("nj,vjk->vnk", self.bvecs, self.vectors) ** 2
        data = np.zeros((*self.mask.shape, 7))
        data[self.mask] = self.s0[self.mask, None] * np.exp(-self.bvals * (along * values[:, None]).sum(axis=2))
        real_part, imaginary = np.random.default_rng(0).normal(0, np.median(self.s0[self.mask]) / snr, (2, *data.shape))
        data = np.hypot(data + real_part, imaginary)
        if method == "blur + wlls":
            data, method = ndimage.gaussian_filter(data, (0.5, 0.5, 0.5, 0)), "wlls"
        maps = dtidl_bids.fit_tensor(data, self.bvals, self.bvecs, voxel_size=1.8, mask=self.mask, estimator=method)
        return [None if volume is None else volume[self.mask] for volume in (maps.fa, maps.md, maps.fa_uncertainty)]


def anisotropy(values):
    return np.sqrt(1.5 * values.var(axis=1) * 3 / (values**2).sum(axis=1))


def with_fa(values, factor):
    """The same MD and shape, at a multiple of the FA."""
    md, fa = values.mean(axis=1, keepdims=True), anisotropy(values)[:, None]
    return md + (values - md) * factor * np.sqrt((3 - 2 * fa**2) / (3 - 2 * (factor * fa) ** 2))


def as_newborn(values):
    """Tissue MD near 1.5 um^2/ms, fluid as it is, and half the FA."""
    md = values.mean(axis=1, keepdims=True)
    return with_fa(values, 0.5) * np.interp(md, [0, 0.75e-3, 3e-3], [0, 1.5e-3, 3e-3]) / md


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--estimator", nargs="+", default=NETWORKS)
    methods, truth = ["wlls", "blur + wlls", *parser.parse_args().estimator], Truth()
    values = truth.values
    fa, white = anisotropy(values), anisotropy(values) > 0.4
    header("SNR 20", "newborn FA error", "FA bias", "MD error", "MD bias")
    for method in methods:
        young = as_newborn(values)
        young_fa, young_md, _ = truth.estimate(young, method)
        row(
            method,
            float(np.abs(young_fa - fa / 2).mean()),
            f"{young_fa[white].mean() / (fa[white].mean() / 2) - 1:+.1%}",
            float(np.abs(young_md - young.mean(axis=1)).mean() * 1000),
            f"{young_md[white].mean() / young[white].mean() - 1:+.1%}",
        )
    header("dodti's 90% interval at SNR", "covers", "in white matter", "mean half-width")
    for snr in (10, 20, 40):
        found, _, reach = truth.estimate(values, "dodti", snr)
        covered = np.abs(found - fa) <= reach
        row(snr, f"{covered.mean():.1%}", f"{covered[white].mean():.1%}", float(reach.mean()))


if __name__ == "__main__":
    main()
