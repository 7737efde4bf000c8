"""Predicting each volume of a shell from the others."""

import numpy as np

from dtidl_bids.base.types import Array
from dtidl_bids.core.sphere import covariance

# With fewer volumes in a shell, the others say too little about what one of them should look like.
MIN_VOLUMES = 12
# Prior variances of the signal's even spherical harmonics, by order, and of the noise.
ORDER_VARIANCES = {0: 1000.0, 2: 1.0, 4: 0.12}
NOISE_VARIANCE = 0.15


def from_mean(count: int) -> Array:
    """Weights whose rows average the other volumes."""
    return (1 - np.eye(count)) / max(count - 1, 1)


def from_neighbours(bvecs: Array) -> Array:
    """Leave-one-out weights of a Gaussian process on the sphere; the plain mean where volumes are too few."""
    if len(bvecs) < MIN_VOLUMES:
        return from_mean(len(bvecs))
    precision = np.linalg.inv(covariance(bvecs, bvecs, ORDER_VARIANCES) + NOISE_VARIANCE * np.eye(len(bvecs)))
    return np.eye(len(bvecs)) - precision / np.diag(precision)[:, None]
