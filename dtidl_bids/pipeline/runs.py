"""The steps that work on one run, before any resampling."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from dtidl_bids.bids.inputs import Input
from dtidl_bids.core.errors import BadFileError, DataError, blaming
from dtidl_bids.core.scan import Scan
from dtidl_bids.core.types import Array
from dtidl_bids.estimators.fit import fit
from dtidl_bids.preproc import bvec_check
from dtidl_bids.preproc.denoise import mppca
from dtidl_bids.preproc.mask import brain_mask
from dtidl_bids.preproc.unring import unring


@dataclass(frozen=True, eq=False)
class Run:
    scan: Scan
    noise: Array | None = None


def read(source: Input) -> Run:
    scan = source.load()
    blank = np.flatnonzero(scan.data.max(axis=(0, 1, 2)) <= 0)
    if len(blank):
        raise BadFileError(source.path, f"volume {blank[0]} (counting from 0) holds no signal")
    return Run(scan)


def rough_mask(source: Input, run: Run) -> Array:
    with blaming(source.path):
        return brain_mask(run.scan)


def check_bvecs(run: Run, mask: Array) -> bvec_check.Coherence:
    try:
        tensors = fit(run.scan, mask).tensor
    except DataError:
        return bvec_check.Coherence("cannot tell", np.eye(3))
    assert tensors is not None
    return bvec_check.check_coherence(tensors, mask, run.scan.voxel_sizes)


def denoise(run: Run, mask: Array, device: torch.device) -> Run:
    if run.scan.gradients.is_b0.all():
        return run
    data, noise = mppca(run.scan.data, device, mask)
    return Run(replace(run.scan, data=data), noise)


def remove_ringing(run: Run, device: torch.device) -> Run:
    data = unring(run.scan.data, run.scan.encoding.slice_axis, device)
    return Run(replace(run.scan, data=data.clip(0, out=data)))


def noise_map(run: Run) -> tuple[Array, Array] | None:
    return None if run.noise is None else (run.noise, run.scan.affine)
