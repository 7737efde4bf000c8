"""The one interface to both NODDI methods."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import CPU
from dtidl_bids.core import tensor
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.core.scan import Scan
from dtidl_bids.core.selection import tensor_volumes
from dtidl_bids.estimators.wlls import wlls
from dtidl_bids.noddi import model
from dtidl_bids.noddi.dictionary import fit_dictionary
from dtidl_bids.noddi.medn import TableNetwork, scatter
from dtidl_bids.noddi.model import Diffusivities
from dtidl_bids.noddi.shells import Shells

CHUNK_VOXELS = 1 << 16
PARAMETERS = ("icvf", "isovf", "odi")


@dataclass(frozen=True, eq=False)
class NoddiMaps:
    """Maps from 0 to 1 on the input's grid, zero outside the mask.

    `icvf` is the intra-cellular share of the tissue, `isovf` the free-water share of the voxel and `odi` the
    orientation dispersion. `rmse` is how far the signal, over S0, lies from the model with those values.
    """

    icvf: Array
    isovf: Array
    odi: Array
    rmse: Array


def fit(
    scan: Scan, mask: Array, network: TableNetwork | None, diffusivities: Diffusivities, device: torch.device = CPU
) -> NoddiMaps:
    """By a network that was trained for these diffusivities, or else by the dictionary."""
    if not mask.any():
        raise DataError("the mask is empty")
    signal, volumes = scan.signal(mask), np.zeros((4, *mask.shape), dtype=np.float32)
    parts = np.split(signal, range(CHUNK_VOXELS, len(signal), CHUNK_VOXELS))
    volumes[:, mask] = np.concatenate(
        [fit_voxels(part, scan.gradients, network, diffusivities, device) for part in parts]
    ).T
    return NoddiMaps(*volumes)


def fit_voxels(
    signal: Array,
    gradients: Gradients,
    network: TableNetwork | None,
    diffusivities: Diffusivities,
    device: torch.device,
) -> Array:
    """(voxels, 4): icvf, isovf, odi and the residual."""
    shells, low = Shells.of(signal, gradients, device), tensor_volumes(gradients)
    principal = tensor.decompose(wlls(signal[:, low], gradients[low], device)[0])[1][..., 0]
    axes = torch.as_tensor(principal.astype(np.float32), device=device)
    parameters = network.to(device).estimate(shells) if network else fit_dictionary(shells, axes, diffusivities)
    residual = _residual(shells, axes, parameters, diffusivities)
    return torch.cat([parameters, residual[:, None]], dim=1).clamp(0, 1).cpu().numpy()


def _residual(shells: Shells, axes: Tensor, parameters: Tensor, diffusivities: Diffusivities) -> Tensor:
    bvals = axes.new_tensor(np.repeat(shells.protocol.bvals, shells.protocol.counts))
    bvecs = axes.new_tensor(np.concatenate(shells.bvecs))
    parts = zip(*(values.split(2048) for values in (parameters, axes, torch.cat(shells.signals, dim=1))), strict=True)
    errors = [model.signal(values, axis @ bvecs.T, bvals, diffusivities) - measured for values, axis, measured in parts]
    return torch.cat(errors).square().mean(dim=1).sqrt()


def snr_range(signal: Array, gradients: Gradients) -> tuple[float, float]:
    """The b0 SNR that all but the extreme tenth of (voxels, volumes) signals lie within."""
    noise = scatter(Shells.of(signal[:: max(len(signal) // 20000, 1)], gradients, CPU)).amax(dim=1).numpy()
    high, low = 1 / np.maximum(np.percentile(noise, [5, 95]), 1e-3)
    return float(low), float(high)
