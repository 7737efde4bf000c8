"""Probabilistic tracking of one tract in its corridor.

Each step mixes the last direction, the expected one and noise, and passes the mix through a power of the tensor, as in
tensor deflection (Lazar et al. 2003). A long tensor so forces its own axis, and a flat one, as at a crossing, lets the
expected direction choose within its plane. A round one stops the streamline, whatever is expected.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine

from dtidl_bids.base.loading import load_module
from dtidl_bids.base.types import Array
from dtidl_bids.core.frames import scale_of, voxel_sizes
from dtidl_bids.core.tensor import compose, decompose, fractional_anisotropy
from dtidl_bids.registration.warp import Warp
from dtidl_bids.tracts.fibres import SEED_FA, STOP_FA, typical_fa
from dtidl_bids.tracts.rules import Rule, select
from dtidl_bids.tracts.streamlines import Streamlines, Tractogram

COURSES = 150
# Each course is seeded until it has its quota, so that the hard ways into a fan get the most seeds.
QUOTA = 10
SEEDS = 120
# The tensor's power, times the brain's typical FA: about 3 in an adult, and more where tensors are rounder.
SHARPNESS = 1.2
# A shorter piece of a tract could be noise.
MIN_PIECE_MM = 16.0


class Limits(NamedTuple):
    seed_fa: float
    stop_fa: float
    radius: float
    quota: int = QUOTA
    seeds: int = SEEDS
    # The weights of the expected direction and of noise, beside 1 for the last direction.
    guidance: float = 2.0
    noise: float = 0.5
    # That noise also shifts the point, in mm. Without it, streamlines run together into a few lines.
    jitter: float = 1.1
    # How far the expected direction leans back toward the course, at the corridor's wall.
    homing: float = 0.6
    # The least share of a direction that the tensor's power must keep.
    least_support: float = 0.3
    least_cosine: float = 0.7
    # Tensors that point every way blend into a round one, which lets any direction pass with a share of a third.
    least_mean_share: float = 0.62
    # The deviation of the seeds from their course, over the radius.
    scatter: float = 0.35


@dataclass(frozen=True, eq=False)
class Terrain:
    """`field` is as `stepping.grow` takes it, with a rim of zeros, on the grid `affine`."""

    field: Array
    affine: Array
    typical_fa: float

    @classmethod
    def of(cls, tensors: Array, mask: Array, affine: Array) -> "Terrain":
        """Tensors are along array axes."""
        values, vectors = decompose(tensors[mask])
        fa, field = fractional_anisotropy(values), np.zeros((*(np.array(mask.shape) + 2), 7), np.float32)
        typical = typical_fa(fa)
        powers = (values / values[:, :1]) ** (SHARPNESS / max(typical, 0.05))
        field[1:-1, 1:-1, 1:-1][mask] = np.c_[compose(powers, vectors), fa]
        return cls(field, affine @ np.c_[np.eye(4, 3), [-1, -1, -1, 1]], typical)


def track(rule: Rule, terrain: Terrain, warp: Warp, seed: int, quota: int = QUOTA) -> Tractogram:
    """The streamlines that obey the rule, running its way."""
    grown = _grow(rule, terrain, warp, seed, quota, whole=True)
    chosen = select(rule, grown.in_template)
    return Tractogram(grown.in_scanner.take(*chosen), grown.in_template.take(*chosen))


def track_pieces(rule: Rule, terrain: Terrain, warp: Warp, seed: int) -> Streamlines:
    """In scanner mm: streamlines along any stretch of the corridor, for a tract that cannot be tracked whole."""
    pieces = _grow(rule, terrain, warp, seed, QUOTA, whole=False).in_scanner
    return pieces.take(np.flatnonzero(pieces.lengths >= MIN_PIECE_MM)) if len(pieces) else pieces


def _grow(rule: Rule, terrain: Terrain, warp: Warp, seed: int, quota: int, whole: bool) -> Tractogram:
    assert rule.corridor
    rng = np.random.default_rng(seed)
    sizes = voxel_sizes(terrain.affine)
    to_scanner = terrain.affine @ np.diag([*(1 / sizes), 1])
    drawn = rule.corridor.draw(COURSES, rng)
    placed = Streamlines(apply_affine(np.linalg.inv(to_scanner), warp.backward(drawn.points)), drawn.counts)
    trunks = _trunks(rule, drawn) if whole else [(int(count), 0) for count in drawn.counts]
    radius = rule.corridor.radius / scale_of(warp.matrix)
    limits = Limits(SEED_FA * terrain.typical_fa, STOP_FA * terrain.typical_fa, radius, quota, SEEDS * quota // QUOTA)

    grow = load_module("dtidl_bids.tracts.stepping").grow
    grown = Streamlines.join(
        Streamlines(*grow(terrain.field, tuple(sizes), course, trunk, limits, rng))
        for course, trunk in zip(placed.lines(), trunks, strict=True)
    )
    in_scanner = Streamlines(apply_affine(to_scanner.astype(np.float32), grown.points), grown.counts)
    return Tractogram(in_scanner, Streamlines(warp.forward(in_scanner.points), grown.counts))


def _trunks(rule: Rule, courses: Streamlines) -> list[tuple[int, int]]:
    """The stretch of each course between its outer waypoints, less a margin. What does not span it is dropped early."""
    first, last = (courses.mean_position(box.holds(courses.points)) for box in (rule.through[0], rule.through[-1]))
    first, last = np.where(np.isnan(first), courses.counts, first + 3), np.nan_to_num(last - 3)
    return [(int(a), int(b)) for a, b in zip(first, last, strict=True)]
