"""The NODDI signal (Zhang et al. 2012): Watson-dispersed sticks, the tortuous space around them, and free water."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dtidl_bids.base.errors import UsageError
from dtidl_bids.core.settings import ISOTROPIC_DIFFUSIVITY, PARALLEL_DIFFUSIVITY

NODES = 64


@dataclass(frozen=True)
class Diffusivities:
    """In mm^2/s: along a neurite, and of free water."""

    parallel: float = PARALLEL_DIFFUSIVITY
    isotropic: float = ISOTROPIC_DIFFUSIVITY

    def __post_init__(self) -> None:
        for value in (self.parallel, self.isotropic):
            if not 1e-4 <= value <= 5e-3:
                raise UsageError(f"a NODDI diffusivity of {value:g} is not in mm^2/s (0.0001 to 0.005, such as 1.7e-3)")


def concentration(odi: Tensor) -> Tensor:
    return 1 / torch.tan(math.pi / 2 * odi.clamp(1e-3, 1 - 1e-6))


def dispersion(kappa: Tensor) -> Tensor:
    return 2 / math.pi * torch.atan2(torch.ones_like(kappa), kappa)


def quadrature(like: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss-Legendre nodes and weights for the mean of an even function over the cosines -1 to 1."""
    nodes, weights = (part[NODES:] for part in np.polynomial.legendre.leggauss(2 * NODES))
    return like.new_tensor(nodes), like.new_tensor(weights)


def even_legendre(cosines: Tensor, max_order: int) -> Iterator[Tensor]:
    """P0, P2, ... by Bonnet's recursion."""
    previous, current = torch.zeros_like(cosines), torch.ones_like(cosines)
    for order in range(max_order + 1):
        if order % 2 == 0:
            yield current
        previous, current = (
            current,
            torch.addcmul(previous * (-order / (order + 1)), cosines, current, value=2 - 1 / (order + 1)),
        )


def series_order(bvals: Tensor, diffusivities: Diffusivities) -> int:
    """The order beyond which a stick's Legendre series is negligible."""
    return 2 * math.ceil(2 * math.sqrt(float(bvals.max()) * diffusivities.parallel) + 2)


def signal(parameters: Tensor, cosines: Tensor, bvals: Tensor, diffusivities: Diffusivities) -> Tensor:
    """S / S0, (voxels, volumes).

    `parameters` is (voxels, 3): icvf, isovf and odi. `cosines` are between each gradient and the voxel's axis.
    """
    icvf, isovf, odi = parameters[:, :, None].unbind(1)
    nodes, weights = quadrature(parameters)
    watson = torch.softmax(concentration(odi) * nodes**2 + weights.log(), dim=1)
    decay = bvals * diffusivities.parallel
    stick = torch.exp(-decay[:, None] * nodes**2) * weights

    # Dispersing a stick is a convolution on the sphere, and so a product of Legendre coefficients.
    order, inside = series_order(bvals, diffusivities), torch.zeros_like(cosines)
    for half, (at_nodes, here) in enumerate(
        zip(even_legendre(nodes, order), even_legendre(cosines, order), strict=True)
    ):
        inside.addcmul_(here, torch.outer(watson @ at_nodes, stick @ at_nodes), value=4 * half + 1)

    alignment = watson @ nodes[:, None] ** 2
    along, across = 1 - icvf * (1 - alignment), 1 - icvf * (1 + alignment) / 2
    outside = torch.exp(-decay * (across + (along - across) * cosines**2))
    return (1 - isovf) * (icvf * inside + (1 - icvf) * outside) + isovf * torch.exp(-bvals * diffusivities.isotropic)
