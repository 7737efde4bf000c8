"""The one interface to every tensor estimator."""

from dataclasses import replace

import numpy as np
import torch

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import CPU, as_float, voxel_budget
from dtidl_bids.compute.tiling import bounding_box
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.core.scan import Scan
from dtidl_bids.core.selection import tensor_volumes, trace_volumes
from dtidl_bids.core.tensor import IDENTITY, MIN_DIFFUSIVITY
from dtidl_bids.estimators import parameters
from dtidl_bids.estimators.maps import TensorMaps, from_tensors, on_grid
from dtidl_bids.estimators.network import Network
from dtidl_bids.estimators.parameters import Measurement
from dtidl_bids.estimators.wlls import wlls


def volumes_for(method: str, gradients: Gradients) -> Array:
    """The volumes that a method uses. Raises DataError if the table is not enough for it."""
    few = trace_volumes(gradients)
    try:
        return tensor_volumes(gradients)
    except DataError as error:
        if few is None:
            raise
        if method == "superdti":
            return few
        raise DataError(f"{error} (--estimator superdti gives MD alone)") from None


def fit(scan: Scan, mask: Array, network: Network | None = None, device: torch.device = CPU) -> TensorMaps:
    """Fit a scan within a mask, by a network or else by WLLS. Directions come out along array axes."""
    gradients = scan.gradients
    if not mask.any():
        raise DataError("the mask is empty")
    if network is None:
        volumes = tensor_volumes(gradients)
        return on_grid(from_tensors(wlls(scan.signal(mask, volumes), gradients[volumes], device)[0]), mask)
    volumes, box = volumes_for(network.name, gradients), bounding_box(mask)
    measurement = measure(scan.crop(box), volumes, mask[box], device)
    with torch.no_grad():
        budget = voxel_budget(device, network.bytes_per_voxel + network.bytes_per_volume * len(volumes))
        prediction = network.to(device).eval()(measurement, budget)

    def in_mask(maps: torch.Tensor) -> Array:
        return maps[0].cpu().numpy()[:, mask[box]].T

    estimate = prediction.stages[-1]
    tensors = parameters.to_tensors(in_mask(estimate), gradients[volumes].mean_b)
    maps = from_tensors(tensors)
    if not network.outputs_tensor:
        md = np.maximum(tensors @ IDENTITY / 3, MIN_DIFFUSIVITY)
        fa = in_mask(parameters.fractional_anisotropy(estimate))[:, 0].clip(0, 1)
        maps = TensorMaps(md, fa, maps.v1) if (~gradients[volumes].is_b0).sum() >= 6 else TensorMaps(md)
    if prediction.fa_uncertainty is not None:
        maps = replace(maps, fa_uncertainty=in_mask(prediction.fa_uncertainty)[:, 0].clip(0, 1))
    return on_grid(maps, mask)


def measure(scan: Scan, volumes: Array, mask: Array, device: torch.device) -> Measurement:
    """Volumes of a series as the networks take them: b0 volumes first, and the typical weighted signal near 1."""
    order = volumes[np.argsort(~scan.gradients.is_b0[volumes], kind="stable")]
    signal, table = np.moveaxis(scan.data, 3, 0)[order].astype(np.float32, copy=False), scan.gradients[order]
    b0_count = int(table.is_b0.sum())
    level = signal[b0_count:].mean(axis=0)[mask]
    if not (level > 0).any():
        raise DataError("the diffusion-weighted volumes hold no signal within the mask")
    signal /= np.median(level[level > 0])

    def batch(array: Array) -> torch.Tensor:
        return as_float(array, device)[None]

    design, sizes = parameters.design_matrix(table), batch(scan.voxel_sizes)
    return Measurement(batch(signal), batch(design), batch(table.bvecs), batch(mask[None]), b0_count, sizes)
