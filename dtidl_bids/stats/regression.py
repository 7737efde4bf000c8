"""Least squares at many nodes at once, each with its own missing subjects."""

from dataclasses import dataclass

import numpy as np

from dtidl_bids.base.types import Array

# With fewer degrees of freedom, a node is not tested.
MIN_FREEDOM = 4


@dataclass(frozen=True, eq=False)
class Regression:
    """`whitening` (nodes, terms, terms) takes rows of the design to a basis that is orthonormal over those `seen`."""

    seen: Array
    whitening: Array
    basis: Array  # (nodes, subjects, terms)
    weights: Array  # (nodes, terms), in that basis
    residuals: Array  # (subjects, nodes), zero where missing
    freedom: Array

    @classmethod
    def of(cls, design: Array, values: Array) -> "Regression":
        """`design` is (subjects, terms), on about unit scale. `values` is (subjects, nodes), with NaN where missing."""
        seen = np.isfinite(values)
        filled, rows = np.where(seen, values, 0), seen.T[..., None] * design
        sizes, axes = np.linalg.eigh(rows.swapaxes(1, 2) @ rows)
        kept = sizes > 1e-8
        whitening = axes * (kept / np.sqrt(sizes.clip(1e-8)))[:, None]
        basis = rows @ whitening
        weights = np.einsum("vst,sv->vt", basis, filled)
        residuals = filled - np.einsum("vst,vt->sv", basis, weights)
        # What is left of a constant is rounding, and must not be tested.
        residuals[:, np.square(residuals).sum(axis=0) < 1e-20 * np.square(filled).sum(axis=0)] = 0
        return cls(seen, whitening, basis, weights, residuals, seen.sum(axis=0) - kept.sum(axis=1))

    @property
    def squares(self) -> Array:
        return np.square(self.residuals).sum(axis=0)
