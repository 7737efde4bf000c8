"""A real head's tensors in the template, without the command line."""

from functools import cache

import numpy as np

from dtidl_bids.compute.device import CPU
from dtidl_bids.core.settings import Settings
from dtidl_bids.estimators.fit import fit
from dtidl_bids.estimators.maps import from_tensors, on_grid
from dtidl_bids.estimators.weights import load_weights
from dtidl_bids.preproc.mask import brain_mask
from dtidl_bids.stages import template, tracts
from dtidl_bids.stages.choice import Choice
from dtidl_bids.stages.estimates import Estimate
from tests.support import scans

RULES = {rule.name: rule for rule in tracts.rules_of(Settings())}


@cache
def expected():
    return tracts.track_template(tuple(RULES.values()))


class Placed:
    def __init__(self, tensors, affine, lesion=None, placement=None):
        self.tensors, self.affine, self.mask = tensors, affine, tensors.any(axis=3)
        self.maps = on_grid(from_tensors(tensors[self.mask]), self.mask)
        self.estimate = Estimate(Choice("wlls"), self.maps, {}, [])
        self.placement = placement or template.place(self.estimate, affine, lesion, np.zeros_like(self.mask), CPU)

    @classmethod
    def of(cls, dataset, method="dodti"):
        scan = scans.load(dataset)
        network = None if method == "wlls" else load_weights(method).network
        return cls(fit(scan, brain_mask(scan), network).tensor, scan.affine)

    def changed(self, tensors, lesion=None):
        """Registered anew."""
        return Placed(tensors, self.affine, lesion)

    def tracts(self, names=RULES):
        return tracts.find_tracts(
            tuple(RULES[name] for name in names), expected(), self.estimate, self.placement, None, 0
        )

    def fa_along(self, tract):
        return tract.nodes.profiles({"fa": self.maps.fa}, self.placement.mask, self.affine)["fa"]
