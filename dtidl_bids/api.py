"""Fitting arrays, for notebooks."""

from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.typing import ArrayLike

from dtidl_bids.base.errors import DataError, UsageError
from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import resolve_device
from dtidl_bids.core.gradients import require_directions, unit_table
from dtidl_bids.core.scan import Scan
from dtidl_bids.core.selection import tensor_volumes
from dtidl_bids.core.settings import (
    B0_THRESHOLD,
    ESTIMATORS,
    ISOTROPIC_DIFFUSIVITY,
    NODDI_METHODS,
    PARALLEL_DIFFUSIVITY,
)
from dtidl_bids.estimators.fit import fit
from dtidl_bids.estimators.maps import TensorMaps
from dtidl_bids.estimators.weights import load_weights
from dtidl_bids.noddi import fit as noddi
from dtidl_bids.noddi.fit import NoddiMaps
from dtidl_bids.noddi.model import Diffusivities
from dtidl_bids.preproc.mask import brain_mask
from dtidl_bids.training.medn_cache import cached_medn

__all__ = ["NoddiMaps", "TensorMaps", "fit_noddi", "fit_tensor"]


def fit_tensor(
    data: ArrayLike,
    bvals: ArrayLike,
    bvecs: ArrayLike,
    *,
    voxel_size: ArrayLike,
    mask: ArrayLike | None = None,
    estimator: str = "dodti",
    weights: str | PathLike[str] | None = None,
    device: str = "auto",
    b0_threshold: float = B0_THRESHOLD,
) -> TensorMaps:
    """Estimate tensor maps from an (X, Y, Z, N) series, with no preprocessing.

    `bvals` are in s/mm^2. `bvecs`, (N, 3) or (3, N), lie along the array's axes, and so do the resulting
    directions; if they come from the .bvec of an image with a right-handed affine, negate their first component.
    `voxel_size` is in mm, one number or three. Without a `mask`, the brain is found. `estimator` is wlls, dodti,
    flexdti, transformer or superdti, and `weights` a file from `dtidl train`. Raises DtidlError on bad input.
    """
    if estimator not in ESTIMATORS or (weights and estimator == "wlls"):
        raise UsageError(f"estimator must be one of {', '.join(ESTIMATORS)}, and wlls takes no weights")
    scan, region = _scan(data, bvals, bvecs, voxel_size, mask, b0_threshold)
    network = None if estimator == "wlls" else load_weights(estimator, Path(weights) if weights else None).network
    return fit(scan, region, network, resolve_device(device))


def fit_noddi(
    data: ArrayLike,
    bvals: ArrayLike,
    bvecs: ArrayLike,
    *,
    mask: ArrayLike,
    method: str = "dictionary",
    cache: str | PathLike[str] | None = None,
    parallel_diffusivity: float = PARALLEL_DIFFUSIVITY,
    isotropic_diffusivity: float = ISOTROPIC_DIFFUSIVITY,
    device: str = "auto",
    b0_threshold: float = B0_THRESHOLD,
) -> NoddiMaps:
    """Estimate NODDI maps within `mask` from a multi-shell series, given as for `fit_tensor`.

    `method` is dictionary or medn. MEDN is first trained for the protocol, which takes about a minute; with a
    `cache` folder, that happens once a protocol. Diffusivities are in mm^2/s.
    """
    if method not in NODDI_METHODS:
        raise UsageError(f"method must be one of {', '.join(NODDI_METHODS)}")
    scan, region = _scan(data, bvals, bvecs, 1.0, mask, b0_threshold)
    diffusivities = Diffusivities(parallel_diffusivity, isotropic_diffusivity)
    chosen, network = resolve_device(device), None
    tensor_volumes(scan.gradients)
    if method == "medn" and region.any():
        snr = noddi.snr_range(scan.signal(region), scan.gradients)
        with TemporaryDirectory() as scratch:
            network = cached_medn(Path(cache or scratch), scan.gradients, snr, diffusivities, 0, chosen)[1].network
    return noddi.fit(scan, region, network, diffusivities, chosen)


def _scan(
    data: ArrayLike,
    bvals: ArrayLike,
    bvecs: ArrayLike,
    voxel_size: ArrayLike,
    mask: ArrayLike | None,
    b0_threshold: float,
) -> tuple[Scan, Array]:
    series, sizes = np.asarray(data, dtype=np.float32), np.asarray(voxel_size, dtype=float)
    values = np.asarray(bvals, dtype=float).ravel()
    if series.ndim != 4 or series.shape[3] != len(values):
        raise DataError(f"data has the shape {series.shape}; {len(values)} b-values need (X, Y, Z, {len(values)})")
    if sizes.shape not in ((), (3,)) or not (sizes > 0).all():
        raise DataError("voxel_size must be one positive number or three")
    table = require_directions(unit_table(values, np.asarray(bvecs, dtype=float), b0_threshold))
    scan = Scan(np.nan_to_num(series, nan=0, posinf=0, neginf=0), np.diag([*np.broadcast_to(sizes, 3), 1]), table)
    region = brain_mask(scan) if mask is None else np.asarray(mask) > 0
    if region.shape != series.shape[:3]:
        raise DataError(f"mask has the shape {region.shape}, and data {series.shape[:3]}")
    return scan, region
