"""Directions on the sphere, and signals over them."""

import numpy as np
from scipy.special import eval_legendre

from dtidl_bids.base.types import Array


def spread_directions(count: int, rng: np.random.Generator, rounds: int = 60) -> Array:
    """Random axes pushed apart by electrostatic repulsion; few rounds leave them uneven."""
    points = rng.standard_normal((count, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    for _ in range(rounds):
        apart = points[:, None] - np.concatenate([points, -points])
        force = (apart / (np.linalg.norm(apart, axis=-1, keepdims=True) ** 3 + 1e-3)).sum(axis=1)
        force -= points * (force * points).sum(axis=1, keepdims=True)
        points += 0.6 / count * force / np.maximum(np.linalg.norm(force, axis=1, keepdims=True) / count**0.5, 1)
        points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points


def covariance(first: Array, second: Array, order_variances: dict[int, float]) -> Array:
    """Of a signal between two sets of unit vectors, given the variance of its spherical harmonics by order."""
    cosines = (first @ second.T).clip(-1, 1)
    return np.sum([variance * eval_legendre(order, cosines) for order, variance in order_variances.items()], axis=0)
