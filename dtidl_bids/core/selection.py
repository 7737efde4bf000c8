"""Choosing volumes from a gradient table."""

import numpy as np

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array
from dtidl_bids.core.gradients import Gradients, condition_number, count_directions

# Above this b-value, kurtosis bends the log signal enough to bias a tensor.
TENSOR_MAX_B = 1550.0
# Good six-direction tables have 1.6 to 3.
MAX_CONDITION = 100.0


def tensor_volumes(gradients: Gradients) -> Array:
    """The b0 volumes and the shells fit for a tensor: all low ones, and higher ones only as far as needed."""
    if not gradients.is_b0.any():
        raise DataError(
            f"there is no b0 volume: the lowest b-value is {gradients.bvals.min():g} and the b0 threshold is "
            f"{gradients.b0_threshold:g}"
        )
    chosen = np.array([], dtype=int)
    for shell in gradients.shells():
        if _spans_tensor(gradients[chosen]) and gradients.bvals[shell].mean() > TENSOR_MAX_B:
            break
        chosen = np.concatenate([chosen, shell])
    if condition_number(gradients.bvecs[chosen]) > MAX_CONDITION:
        raise DataError(
            "a tensor needs 6 independent diffusion directions; the "
            f"{count_directions(gradients.bvecs[chosen])} distinct ones here do not determine it"
        )
    return np.sort(np.concatenate([np.flatnonzero(gradients.is_b0), chosen]))


def trace_volumes(gradients: Gradients) -> Array | None:
    """The b0 volumes and the lowest shell, if that is 3 to 5 directions spread evenly enough to show MD."""
    shells = gradients.shells()
    if not shells or not gradients.is_b0.any() or not 3 <= len(shells[0]) < 6:
        return None
    bvecs = gradients.bvecs[shells[0]]
    if np.linalg.eigvalsh(bvecs.T @ bvecs)[0] < 0.15 * len(bvecs):
        return None
    return np.sort(np.r_[np.flatnonzero(gradients.is_b0), shells[0]])


def _spans_tensor(weighted: Gradients) -> bool:
    # Shells of very low b measure perfusion, and barely attenuate tissue.
    return bool(condition_number(weighted.bvecs[weighted.bvals >= 400]) <= 10)


def best_subset(bvecs: Array, count: int, rng: np.random.Generator, starts: int = 20) -> Array:
    """Positions of `count` well-conditioned directions: the best of random starts, each improved by single swaps."""
    found = np.stack([_improve(bvecs, rng.permutation(len(bvecs))[:count]) for _ in range(starts)])
    return np.sort(found[condition_number(bvecs[found]).argmin()])


def _improve(bvecs: Array, chosen: Array) -> Array:
    while len(spare := np.setdiff1d(np.arange(len(bvecs)), chosen)):
        swaps = np.tile(chosen, (len(chosen) * len(spare), 1))
        swaps[np.arange(len(swaps)), np.repeat(np.arange(len(chosen)), len(spare))] = np.tile(spare, len(chosen))
        costs = condition_number(bvecs[swaps])
        if costs.min() >= condition_number(bvecs[chosen]) - 1e-3:
            break
        chosen = swaps[costs.argmin()]
    return chosen
