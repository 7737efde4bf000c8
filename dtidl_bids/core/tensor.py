"""Algebra of diffusion tensors, stored as (..., 6): xx, xy, xz, yy, yz, zz in mm^2/s."""

import numpy as np

from dtidl_bids.base.types import Array
from dtidl_bids.core.gradients import Gradients, quadratic_terms

# Large enough for a tensor to stay positive definite when it is rounded to float32.
MIN_DIFFUSIVITY = 1e-8
WHITE_MATTER_FA = 0.4
IDENTITY = np.array([1.0, 0, 0, 1, 0, 1])
# Off-diagonal elements stand twice in a matrix.
MULTIPLICITY = np.array([1.0, 2, 2, 1, 2, 1])
# An orthonormal basis of the traceless tensors, and the rows that give a tensor's components in it.
TRACELESS = np.array(
    [[1, 0, 0, -1, 0, 0], [-1, 0, 0, -1, 0, 2], [0, 1, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0], [0, 0, 0, 0, 1, 0]]
) / np.sqrt([[2], [6], [2], [2], [2]])
DUAL = TRACELESS * MULTIPLICITY


def to_matrix(tensors: Array) -> Array:
    return tensors[..., [[0, 1, 2], [1, 3, 4], [2, 4, 5]]]


def from_matrix(matrices: Array) -> Array:
    return matrices[..., [0, 0, 0, 1, 1, 2], [0, 1, 2, 1, 2, 2]]


def dyads(directions: Array) -> Array:
    """The outer product of each (..., 3) direction with itself."""
    return from_matrix(directions[..., :, None] * directions[..., None, :])


def rotate(tensors: Array, rotation: Array) -> Array:
    return from_matrix(rotation @ to_matrix(tensors) @ rotation.T)


def decompose(tensors: Array) -> tuple[Array, Array]:
    """Positive eigenvalues, largest first, and the eigenvectors as columns."""
    values, vectors = np.linalg.eigh(to_matrix(tensors.astype(np.float64)))
    return np.maximum(values[..., ::-1], MIN_DIFFUSIVITY), vectors[..., ::-1]


def compose(values: Array, vectors: Array) -> Array:
    return from_matrix((vectors * values[..., None, :]) @ np.swapaxes(vectors, -1, -2))


def fractional_anisotropy(values: Array) -> Array:
    """FA from eigenvalues.

    >>> round(float(fractional_anisotropy(np.array([1.7e-3, 0.3e-3, 0.3e-3]))), 3)
    0.799
    """
    spread = ((values - values.mean(axis=-1, keepdims=True)) ** 2).sum(axis=-1)
    return np.sqrt(1.5 * spread / (values**2).sum(axis=-1))


def attenuation(tensors: Array, gradients: Gradients) -> Array:
    """S / S0 for every volume of the table."""
    return np.exp(-(tensors @ quadratic_terms(gradients.bvecs).T * gradients.bvals).clip(0, 20))


def angle_between(first: Array, second: Array) -> Array:
    """Degrees between unit axes, whose sign means nothing."""
    return np.degrees(np.arccos(np.abs((first * second).sum(axis=-1)).clip(0, 1)))


def fa_components(tensors: Array) -> Array:
    """(..., 5): the traceless part in an orthonormal basis, scaled so that its length is FA.

    >>> round(float(np.linalg.norm(fa_components(np.array([1.7e-3, 0, 0, 0.3e-3, 0, 0.3e-3])))), 3)
    0.799
    """
    size = np.sqrt(np.square(tensors) @ MULTIPLICITY)[..., None]
    return 1.5**0.5 * tensors @ DUAL.T / np.maximum(size, MIN_DIFFUSIVITY)


def from_fa_components(components: Array) -> Array:
    """The tensors of unit MD that have these components."""
    fa_squared = np.square(components).sum(axis=-1, keepdims=True)
    return IDENTITY + components @ TRACELESS * np.sqrt(3 / (1.5 - fa_squared))


def traceless_rotation(rotations: Array) -> Array:
    """(..., 5, 5): matrices that turn the traceless components as (..., 3, 3) `rotations` turn vectors."""
    turned = from_matrix(
        rotations[..., None, :, :] @ to_matrix(TRACELESS) @ np.swapaxes(rotations, -1, -2)[..., None, :, :]
    )
    return DUAL @ np.swapaxes(turned, -1, -2)
