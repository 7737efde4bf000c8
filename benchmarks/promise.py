"""A simulated study of 20 against 20 with 6 directions, through the estimator, the profiles and the group test.

Each person is a real head's left hemisphere, with an anisotropy of their own. Each is scanned once as a control, and
once as a patient: more noisily, and with FA 5% lower in a stretch of one tract. A study draws 40 different people, half
from each head. A head's tracts are found once and serve all its people.
"""

from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial import KDTree

from benchmarks.common import THREADS, header, row
from dtidl_bids.cli.common import limit_threads
from dtidl_bids.compute.device import CPU
from dtidl_bids.compute.tiling import bounding_box
from dtidl_bids.core import tensor
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.core.selection import best_subset
from dtidl_bids.core.settings import Settings
from dtidl_bids.estimators.fit import fit
from dtidl_bids.estimators.weights import load_weights
from dtidl_bids.preproc.denoise import mppca
from dtidl_bids.preproc.mask import brain_mask
from dtidl_bids.stages import template, tracts
from dtidl_bids.stages.choice import Choice
from dtidl_bids.stages.estimates import Estimate
from dtidl_bids.stats.groups import fit_nodes
from dtidl_bids.tracts.profiles import NODES
from tests.support import scans

HEADS = ("sherbrooke", "philips_realigned")
PEOPLE_A_HEAD, STUDIES = 24, 200
TRACT, STRETCH, FALL = "Left Arcuate", slice(25, 55), 0.05
# The fall is whole within the first distance of the stretch's core, and none beyond the second.
REACH_MM = (7, 10)
# Between people, FA varies by this share as a whole, and by as much again from place to place.
VARIATION, VARIATION_MM = 0.025, 6.0
CONTROL_SNR, PATIENT_SNR = 18, 14
METHODS = ("the truth", "DoDTI, 6", "WLLS, 6", "WLLS, 30")


class Head:
    def __init__(self, dataset):
        scan = scans.load(dataset)
        mask = brain_mask(scan)
        scan = replace(scan, data=mppca(scan.data, mask=mask)[0])
        maps, rules = fit(scan, mask), tracts.rules_of(Settings())
        estimate, left = Estimate(Choice("wlls"), maps, {}, []), tuple(r for r in rules if r.name.startswith("Left"))
        placement = template.place(estimate, scan.affine, None, np.zeros_like(mask), CPU)
        self.tracts = tracts.find_tracts(left, tracts.track_template(left), estimate, placement, None, 0)
        places = placement.registration.warp.forward(apply_affine(scan.affine, np.argwhere(mask)))
        core = next(rule for rule in rules if rule.name == TRACT).corridor.line(NODES)[STRETCH]
        fall, half = np.zeros(mask.shape), mask.copy()
        fall[mask], half[mask] = np.interp(KDTree(core).query(places)[0], REACH_MM, (FALL, 0)), places[:, 0] < 4
        box = bounding_box(half)
        self.scan, self.mask, self.fall = scan.crop(box), half[box], fall[box][half[box]]
        self.values, self.vectors = tensor.decompose(maps.tensor[box][self.mask])
        self.s0 = self.scan.mean_b0()[self.mask]
        weighted = scan.gradients.bvecs[~scan.gradients.is_b0]
        self.tables = {
            count: Gradients(
                np.r_[0, np.full(count, 1000.0)],
                np.r_[[[0, 0, 0]], weighted[best_subset(weighted, count, np.random.default_rng(0))]],
            )
            for count in (6, 30)
        }

    def profiles(self, fa):
        return np.concatenate([t.nodes.profiles({0: fa}, self.mask, self.scan.affine)[0] for t in self.tracts])

    def on_grid(self, values):
        volume = np.zeros((*self.mask.shape, *values.shape[1:]), np.float32)
        volume[self.mask] = values
        return volume

    def variation(self, rng):
        local = ndimage.gaussian_filter(
            rng.normal(size=self.mask.shape), VARIATION_MM / self.scan.voxel_sizes, mode="wrap"
        )
        return 1 + VARIATION * (rng.normal() + local[self.mask] / local.std())

    def measured(self, factor, snr, network, rng):
        """The profiles by each method, with FA times `factor` and MD as it was."""
        md, fa = self.values.mean(axis=1, keepdims=True), tensor.fractional_anisotropy(self.values).clip(1e-6, 0.95)
        wanted = (fa * factor).clip(0, 0.97)
        stretch = wanted / np.sqrt(3 - 2 * wanted**2) / (fa / np.sqrt(3 - 2 * fa**2))
        values = (md + (self.values - md) * stretch[:, None]).clip(tensor.MIN_DIFFUSIVITY)
        tensors, series = tensor.compose(values, self.vectors), {}
        for count, table in self.tables.items():
            real, imaginary = rng.normal(0, np.median(self.s0) / snr, (2, len(tensors), len(table)))
            signal = np.hypot(self.s0[:, None] * tensor.attenuation(tensors, table) + real, imaginary)
            series[count] = replace(self.scan, data=self.on_grid(signal), gradients=table)
        fits = fit(series[6], self.mask, network), fit(series[6], self.mask), fit(series[30], self.mask)
        maps = self.on_grid(tensor.fractional_anisotropy(values)), *(found.fa for found in fits)
        return [self.profiles(fa) for fa in maps]


def main():
    limit_threads(THREADS)
    rng, network, pools, falls = np.random.default_rng(0), load_weights("dodti").network, [], []
    for head in map(Head, HEADS):
        roles, factors = (
            ((1, CONTROL_SNR), (1 - head.fall, PATIENT_SNR)),
            (head.variation(rng) for _ in range(PEOPLE_A_HEAD)),
        )
        pools.append([[head.measured(own * change, snr, network, rng) for change, snr in roles] for own in factors])
        falls.append(head.profiles(head.on_grid(head.fall)))
    # (head, person, role, method, node). Other tracts pass the changed tissue too, so a finding there is not false.
    pools, target, untouched = (
        np.array(pools),
        np.zeros((len(head.tracts), NODES), bool),
        np.max(falls, 0) < 0.02 * FALL,
    )
    target[[tract.name for tract in head.tracts].index(TRACT), STRETCH] = True
    target, ill, site = target.ravel(), np.tile(np.repeat([0, 1], 10), 2), np.repeat([0, 1], 20)
    drawn = [np.concatenate([rng.permutation(PEOPLE_A_HEAD)[:20] for _ in HEADS]) for _ in range(STUDIES)]
    header(f"{STUDIES} studies", "the fall is found", "something false is", "FA change in the stretch", "elsewhere")
    for number, method in enumerate(METHODS):
        tests = [
            fit_nodes(pools[site, people, ill, number], ill * 1.0, np.c_[site, 1 - site], rng, 1000) for people in drawn
        ]
        found = np.mean([((test.p_fwe < 0.05) & (test.t < 0))[target].any() for test in tests])
        false = np.mean([(test.p_fwe < 0.05)[untouched].any() for test in tests])
        controls, patients = pools[:, :, :, number].mean(axis=(0, 1))
        changes = (f"{np.nanmean((patients / controls - 1)[nodes]):+.1%}" for nodes in (target, untouched))
        row(method, f"{found:.0%}", f"{false:.0%}", *changes)


if __name__ == "__main__":
    main()
