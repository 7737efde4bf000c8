"""Checking a gradient table against the anatomy, by fibre coherence (after Schilling et al. 2019).

A fibre's direction persists along the fibre. A table with an axis flipped or two swapped leaves FA as it is, but
points the directions out of their own tracts.
"""

import itertools
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from scipy import ndimage

from dtidl_bids.base.types import Array
from dtidl_bids.compute.filters import masked_gaussian
from dtidl_bids.compute.sampling import inside, linear
from dtidl_bids.core import tensor
from dtidl_bids.core.gradients import quadratic_terms

MIN_SLICES = 8
STEP_MM = 6.0
SMOOTHING_MM = 1.2
MAX_VOXELS = 20000
# The winner's lead over the next arrangement: relative, and in standard errors over the voxels.
MIN_LEAD = 0.02
MIN_Z = 8.0


@dataclass(frozen=True, eq=False)
class Coherence:
    """`correction` takes the vectors as given, along array axes, to the most coherent arrangement."""

    verdict: Literal["consistent", "mismatch", "cannot tell"]
    correction: Array
    lead: float = 0.0


def arrangements() -> list[Array]:
    """The 24 distinct swaps and flips, the identity first. Flipping all three axes changes nothing."""
    flips = [(1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1)]
    return [np.diag(flip) @ np.eye(3)[list(order)] for order in itertools.permutations(range(3)) for flip in flips]


def check_coherence(tensors: Array, mask: Array, voxel_sizes: Array) -> Coherence:
    """Judge an (X, Y, Z, 6) tensor field along array axes."""
    undecided = Coherence("cannot tell", np.eye(3))
    # The rim's anisotropy comes from misalignment.
    interior = ndimage.binary_erosion(mask, iterations=2)
    if min(mask.shape) < MIN_SLICES or interior.sum() < 1000:
        return undecided
    maps = torch.as_tensor(np.moveaxis(tensors, -1, 0).clip(-4e-3, 4e-3), dtype=torch.float32)
    smooth = masked_gaussian(maps, torch.as_tensor(interior).float(), list(SMOOTHING_MM / voxel_sizes))
    values, vectors = tensor.decompose(smooth.numpy()[:, interior].T)
    fa, directions = tensor.fractional_anisotropy(values), vectors[..., 0]
    field = np.zeros((6, *mask.shape), dtype=np.float32)
    field[:, interior] = (tensor.dyads(directions) - tensor.IDENTITY / 3).T * fa

    fibres = np.flatnonzero(fa >= np.percentile(fa, 70))
    fibres = fibres[:: -(-len(fibres) // MAX_VOXELS)]
    starts, directions = np.argwhere(interior)[fibres], directions[fibres]
    scores = np.stack([_persistence(field, starts, directions, directions @ a.T / voxel_sizes) for a in arrangements()])
    second, best = np.argsort(scores.mean(axis=1))[-2:]
    lead = scores[best] - scores[second]
    relative = float(lead.mean() / max(scores[best].mean(), 1e-12))
    if relative < MIN_LEAD or lead.mean() < MIN_Z * lead.std() / np.sqrt(len(lead)):
        return undecided
    return Coherence("mismatch" if best else "consistent", arrangements()[best], relative)


def _persistence(field: Array, starts: Array, directions: Array, voxels_per_mm: Array) -> Array:
    """How strongly the tissue one step ahead, and one behind, shares each voxel's direction."""
    ends = torch.as_tensor(np.stack([starts + STEP_MM * voxels_per_mm, starts - STEP_MM * voxels_per_mm])).float()
    found = (linear(torch.as_tensor(field), ends) * inside(ends, field.shape[1:])).sum(dim=1).numpy()
    return (found.T * quadratic_terms(directions)).sum(axis=1)


def describe(correction: Array) -> str:
    """What the rows of a table must become.

    >>> describe(np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]]))
    '(-y, x, z)'
    """
    if (correction.sum(axis=1) < 0).sum() > 1:
        correction = -correction
    return "(" + ", ".join(("-" if row.sum() < 0 else "") + "xyz"[np.abs(row).argmax()] for row in correction) + ")"
