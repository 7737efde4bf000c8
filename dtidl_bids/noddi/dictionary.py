"""NODDI as a convex fit of a dictionary of signals (Daducci et al. 2015, as restated by Ye 2017)."""

import numpy as np
import torch
from torch import Tensor

from dtidl_bids.compute.device import map_chunks
from dtidl_bids.noddi import model
from dtidl_bids.noddi.model import Diffusivities
from dtidl_bids.noddi.nnls import nnls
from dtidl_bids.noddi.shells import Shells

ICVF = np.linspace(0.1, 0.99, 12)
ODI = np.r_[0.03, 0.06, np.linspace(0.09, 0.99, 10)]
# The weights of the L1 and L2 terms, for atoms scaled to unit length.
LASSO = 0.5
RIDGE = 1e-3
CHUNK_VOXELS = 2048


def fit_dictionary(shells: Shells, axes: Tensor, diffusivities: Diffusivities) -> Tensor:
    """(voxels, 3): icvf, isovf and odi, about each voxel's given axis."""
    grid = axes.new_tensor([(icvf, 0, odi) for icvf in ICVF for odi in ODI] + [(0, 1, 1)], dtype=torch.float64)
    order = model.series_order(grid.new_tensor(shells.protocol.bvals), diffusivities)
    atoms = _atoms(grid, shells.protocol.bvals, order, diffusivities)

    def fit(part: slice) -> Tensor:
        weights = _weights(atoms, *_project(shells, axes, part, order), shells.b0_count)
        tissue = weights[:, :-1] + 1e-12
        tissue = tissue / tissue.sum(dim=1, keepdim=True)
        odi = model.dispersion(tissue @ model.concentration(grid[:-1, 2]))
        return torch.stack([tissue @ grid[:-1, 0], weights[:, -1] / weights.sum(dim=1).clamp(min=1e-12), odi], dim=1)

    parts = [slice(start, start + CHUNK_VOXELS) for start in range(0, len(axes), CHUNK_VOXELS)]
    return torch.cat(list(map_chunks(fit, parts, axes.device))).float()


def _atoms(grid: Tensor, bvals: tuple[int, ...], order: int, diffusivities: Diffusivities) -> Tensor:
    """(terms, atoms): the signal at b = 0, then its Legendre series about the axis in each shell.

    Only the basis then depends on a voxel's axis, so no dictionary is ever turned.
    """
    nodes, weights = model.quadrature(grid)
    analysis = torch.stack([(4 * half + 1) * p * weights for half, p in enumerate(model.even_legendre(nodes, order))])
    cosines = nodes.expand(len(grid), -1)
    series = [analysis @ model.signal(grid, cosines, torch.full_like(nodes, b), diffusivities).T for b in bvals]
    return torch.cat([grid.new_ones(1, len(grid)), *series])


def _project(shells: Shells, axes: Tensor, part: slice, order: int) -> tuple[Tensor, Tensor]:
    """Each voxel's Gram matrix of that basis, and its signal's moments. The b0 term is left at zero."""
    size = order // 2 + 1
    moments = axes.new_zeros((len(axes[part]), 1 + size * len(shells.signals)), dtype=torch.float64)
    gram = moments.diag_embed()
    for number, (signal, bvecs) in enumerate(zip(shells.signals, shells.bvecs, strict=True)):
        basis = torch.stack(list(model.even_legendre(axes[part].double() @ moments.new_tensor(bvecs).T, order)), dim=1)
        terms = slice(1 + number * size, 1 + (number + 1) * size)
        gram[:, terms, terms] = basis @ basis.mT
        moments[:, terms] = (basis @ signal[part].double()[..., None])[..., 0]
    return gram, moments


def _weights(atoms: Tensor, gram: Tensor, moments: Tensor, b0_count: int) -> Tensor:
    """Free water by a plain fit; then a sparse choice of tissue atoms; then those again, free of the L1 term's bias."""
    none = atoms.new_zeros(atoms.shape[1])
    with_b0, b0_moments = gram.clone(), moments.clone()
    with_b0[:, 0, 0] = b0_moments[:, 0] = b0_count
    water = nnls(atoms, with_b0, b0_moments, none, none)[:, -1:]

    tissue = atoms[:, :-1]
    lengths = ((gram.mean(dim=0) @ tissue) * tissue).sum(dim=0).sqrt()
    chosen = nnls(tissue, gram, moments - water * (gram @ atoms[:, -1]), RIDGE * lengths**2, LASSO * lengths) > 0
    return nnls(atoms, with_b0, b0_moments, none, none, torch.cat([chosen, torch.ones_like(chosen[:, :1])], dim=1))
