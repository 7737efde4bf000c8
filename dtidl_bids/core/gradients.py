"""The gradient table."""

from dataclasses import dataclass, replace

import numpy as np

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array
from dtidl_bids.core.settings import B0_THRESHOLD

# In s/mm^2. Scanners state each direction's own b-value, which strays by up to 5% either way (the HCP's at 7 T) and
# is rounded to 5 or 10. So a shell has no gap wider than the first, and spans no more than the other two allow.
SHELL_GAP = 80.0
SHELL_SPAN = 10.0
SHELL_SPAN_SHARE = 0.12
# Of a chain's widest gap: gaps this wide are as good a place to part it.
LIKE_GAP = 0.75
# Of b. No protocol steps so finely, so values that lie this close are jitter, and may span twice as much.
JITTER_STEP = 0.02
# Vectors rounded to two decimals differ in length by less than this.
LENGTH_SPREAD = 0.04


@dataclass(frozen=True, eq=False)
class Gradients:
    """b-values in s/mm^2 and unit (or zero) vectors along the image's array axes, one a volume."""

    bvals: Array
    bvecs: Array
    b0_threshold: float = B0_THRESHOLD

    def __len__(self) -> int:
        return len(self.bvals)

    def __getitem__(self, volumes: Array | slice) -> "Gradients":
        return replace(self, bvals=self.bvals[volumes], bvecs=self.bvecs[volumes])

    @property
    def is_b0(self) -> Array:
        return self.bvals <= self.b0_threshold

    @property
    def directionless(self) -> Array:
        return ~self.is_b0 & ~self.bvecs.any(axis=1)

    @property
    def mean_b(self) -> float:
        return float(self.bvals[~self.is_b0].mean())

    def rotated(self, rotation: Array) -> "Gradients":
        """Turn the vectors by one 3x3 matrix, or by one for each volume."""
        return replace(self, bvecs=(rotation @ self.bvecs[..., None])[..., 0])

    def shells(self) -> list[Array]:
        """The volume numbers of each weighted shell, lowest first; scanner jitter (995, 1005) is one shell."""
        return [np.sort(shell) for chain in self._chains() for shell in _unchained(chain, self.bvals)]

    def bands(self, least: int) -> list[Array]:
        """Volumes of like contrast: the shells, with close neighbours pooled until they hold `least` volumes."""
        bands = []
        for chain in self._chains():
            pools: list[Array] = []
            for shell in _unchained(chain, self.bvals):
                if pools and len(pools[-1]) < least:
                    shell = np.r_[pools.pop(), shell]
                pools.append(shell)
            bands += pools
        return [np.sort(band) for band in bands]

    def _chains(self) -> list[Array]:
        """The weighted volumes in order of b, parted at every wide gap."""
        weighted = np.flatnonzero(~self.is_b0)
        ordered = weighted[np.argsort(self.bvals[weighted], kind="stable")]
        breaks = np.flatnonzero(np.diff(self.bvals[ordered]) > SHELL_GAP) + 1
        return [chain for chain in np.split(ordered, breaks) if len(chain)]


def _unchained(chain: Array, bvals: Array) -> list[Array]:
    """A chain, parted at its widest gaps until no part spans more than jitter does."""
    values = bvals[chain]
    middle = np.median(values)
    allowed = SHELL_SPAN + SHELL_SPAN_SHARE * middle
    if np.ptp(values) <= allowed:
        return [chain]
    gaps = np.diff(values)
    if gaps.max() > JITTER_STEP * middle:
        breaks = np.flatnonzero(gaps >= LIKE_GAP * gaps.max()) + 1
    elif np.ptp(values) > 2 * allowed:
        breaks = np.searchsorted(values, [(values[0] + values[-1]) / 2])
    else:
        return [chain]
    return [shell for part in np.split(chain, breaks) for shell in _unchained(part, bvals)]


def unit_table(bvals: Array, vectors: Array, b0_threshold: float) -> Gradients:
    """A table from vectors in rows or in columns, of any one length. Zero vectors stay zero."""
    count = len(bvals)
    vectors = vectors.T if vectors.shape == (3, count) else vectors
    if vectors.shape != (count, 3):
        raise DataError(
            f"the b-vectors are {' x '.join(map(str, vectors.shape))}, but {count} volumes need 3 x {count}"
        )
    # eddy and some scanners write NaN where there is no direction.
    blank = np.isnan(vectors).all(axis=1) | (np.isnan(vectors).any(axis=1) & (bvals <= b0_threshold))
    vectors = np.where(blank[:, None], 0, vectors)
    if not (np.isfinite(vectors).all() and np.isfinite(bvals).all()):
        raise DataError("the gradient table holds a value that is not finite")
    lengths = np.linalg.norm(vectors, axis=1)
    weighted = (bvals > b0_threshold) & (lengths >= 1e-3)
    if weighted.any() and np.ptp(lengths[weighted]) > LENGTH_SPREAD * lengths[weighted].max():
        raise DataError(
            f"the b-vectors differ in length ({lengths[weighted].min():.2f} to {lengths[weighted].max():.2f}), which "
            "may or may not scale the b-values; give unit vectors and the true b-values"
        )
    return Gradients(bvals, vectors / np.where(lengths < 1e-3, np.inf, lengths)[:, None], b0_threshold)


def require_directions(gradients: Gradients) -> Gradients:
    if len(blank := np.flatnonzero(gradients.directionless)):
        raise DataError(
            f"volume {blank[0]} (counting from 0) has b = {gradients.bvals[blank[0]]:g} but no direction. If it is a "
            "trace image, remove it; if it is a b0, write 0 for it or raise the b0 threshold"
        )
    return gradients


def join(tables: list[Gradients]) -> Gradients:
    bvals, bvecs = np.concatenate([t.bvals for t in tables]), np.concatenate([t.bvecs for t in tables])
    return Gradients(bvals, bvecs, tables[0].b0_threshold)


def quadratic_terms(bvecs: Array) -> Array:
    """Rows that give g'Dg when multiplied by (xx, xy, xz, yy, yz, zz)."""
    x, y, z = np.moveaxis(bvecs, -1, 0)
    return np.stack([x * x, 2 * x * y, 2 * x * z, y * y, 2 * y * z, z * z], axis=-1)


def condition_number(bvecs: Array) -> Array:
    """How unevenly directions (..., N, 3) determine a tensor; the same however they are turned, at best 1.58."""
    if bvecs.shape[-2] < 6:
        return np.full(bvecs.shape[:-2], np.inf)
    singular = np.linalg.svd(quadratic_terms(bvecs) / np.sqrt([1, 2, 2, 1, 2, 1]), compute_uv=False)
    return singular[..., 0] / np.maximum(singular[..., -1], 1e-12)


def count_directions(bvecs: Array, degrees: float = 5.0) -> int:
    """The number of distinct axes: repeats and opposites count once."""
    repeats = np.abs(bvecs @ bvecs.T) > np.cos(np.radians(degrees))
    return int((~np.tril(repeats, -1).any(axis=1)).sum())
