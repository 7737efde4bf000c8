"""Dense scans as the ground truth that training signals are made from."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import CPU, voxel_budget
from dtidl_bids.compute.tiling import bounding_box
from dtidl_bids.core import tensor
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.core.scan import Scan
from dtidl_bids.core.selection import tensor_volumes
from dtidl_bids.estimators.fit import measure
from dtidl_bids.estimators.network import Network
from dtidl_bids.estimators.parameters import from_tensors
from dtidl_bids.estimators.wlls import residual_noise, wlls
from dtidl_bids.preproc.denoise import mppca
from dtidl_bids.preproc.mask import brain_mask

MARGIN_VOXELS = 4
# By voxel size in mm. What the teacher removes from small voxels is noise; from large, clean ones it is partly
# anatomy, and a pupil that never met that blurs clean scans.
TEACHER_SHARE = {2.0: 0.95, 3.0: 0.7}


@dataclass(frozen=True, eq=False)
class Head:
    """`maps` is (8, X, Y, Z): the seven parameters, with the brain's median signal at 1, and the brain mask.

    `signal` holds the measured volumes on that scale, with noise `sigma`, unless they were denoised.
    """

    subject: str
    maps: Tensor
    brain_voxels: Array
    voxel_sizes: Array
    gradients: Gradients
    median_attenuation: float
    signal: Tensor | None
    sigma: float


def make_head(
    subject: str, scan: Scan, teacher: Network | None = None, device: torch.device = CPU, denoised: bool = False
) -> Head:
    """Fit all of a scan's tensor shells: by MP-PCA and WLLS, and within the brain by `teacher` if there is one.

    Noise left in the truth is learned as anatomy, and a network leaves much less of it than MP-PCA does.
    """
    mask = brain_mask(scan)
    box = bounding_box(mask, MARGIN_VOXELS)
    mask, volumes = mask[box], tensor_volumes(scan.gradients)
    data, gradients = mppca(scan.data[box], device, mask)[0][..., volumes], scan.gradients[volumes]
    level = np.median(data[mask][:, ~gradients.is_b0].mean(axis=1))
    data, measured = np.maximum(data / level, 0.02), scan.data[box][..., volumes] / level
    tensors, s0 = wlls(data.reshape(-1, len(gradients)), gradients, device)
    parameters = from_tensors(tensor.compose(*tensor.decompose(tensors)), s0, gradients.mean_b)
    maps = np.concatenate([parameters.T.reshape(7, *mask.shape), mask[None]]).astype(np.float32)
    if teacher is not None:
        with torch.no_grad():
            measurement = measure(scan.crop(box), volumes, mask, device)
            taught = teacher.to(device)(measurement, voxel_budget(device, teacher.bytes_per_voxel)).stages[-1][0].cpu()
        # S0 stays as measured: it is the sharpest image there is.
        share = np.interp(scan.voxel_sizes.prod() ** (1 / 3), list(TEACHER_SHARE), list(TEACHER_SHARE.values()))
        maps[1:7, mask] += share * (taught[1:].numpy()[:, mask] - maps[1:7, mask])
    inner = ndimage.binary_erosion(mask, iterations=2, border_value=1)
    attenuation = float(np.median((maps[0] - maps[1])[mask]))
    voxels = np.argwhere(inner if inner.any() else mask)
    signal = (
        None
        if denoised
        else torch.as_tensor(np.moveaxis(measured, 3, 0).clip(0, 1e3), dtype=torch.float16).contiguous()
    )
    sigma = residual_noise(measured[mask][::10], gradients)
    return Head(subject, torch.as_tensor(maps), voxels, scan.voxel_sizes, gradients, attenuation, signal, sigma)
