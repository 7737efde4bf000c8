"""Images in and tensors out, with no fit between them."""

import math

import torch
from torch import Tensor

from dtidl_bids.base.errors import DataError
from dtidl_bids.core.tensor import DUAL
from dtidl_bids.estimators.network import Network
from dtidl_bids.estimators.parameters import Measurement, mix

# The papers scale by the brightest voxel. The typical weighted signal, 1 here, is steadier: about a quarter of it.
INTENSITY = 0.25
MAX_DEGREES = 15


def images_of(measurement: Measurement) -> tuple[Tensor, Tensor]:
    """The mean b0 and the weighted images, within the mask."""
    signal = measurement.signal * (measurement.mask * INTENSITY)
    return signal[:, : measurement.b0_count].mean(dim=1, keepdim=True), signal[:, measurement.b0_count :]


def as_parameters(b0: Tensor, attenuation: Tensor, traceless: Tensor) -> Tensor:
    log_s0 = (b0 / INTENSITY).clamp(min=1e-4).log()
    return torch.cat([log_s0, log_s0 - attenuation, traceless], dim=1)


def from_elements(b0: Tensor, elements: Tensor) -> Tensor:
    """From the six elements of b * D."""
    dual = torch.as_tensor(DUAL, dtype=torch.float32, device=elements.device)
    return as_parameters(b0, elements[:, [0, 3, 5]].mean(dim=1, keepdim=True), mix(dual[None], elements))


class Tied(Network):
    """Each of its input channels is one direction, so it knows its table."""

    tied = True

    def __init__(self, directions: int, **architecture: int) -> None:
        super().__init__(directions=directions, published=1, **architecture)
        self.table: Tensor
        self.register_buffer("table", torch.zeros(directions, 3))

    def images(self, measurement: Measurement) -> tuple[Tensor, Tensor]:
        """The b0, and the weighted image nearest to each direction of the table."""
        b0, weighted = images_of(measurement)
        cosines, nearest = (measurement.directions[0, measurement.b0_count :] @ self.table.T).abs().max(dim=0)
        if cosines.min() < math.cos(math.radians(MAX_DEGREES)):
            raise DataError(
                f"these {self.name} weights serve one table of {len(self.table)} directions, and the scan has nothing "
                f"within {MAX_DEGREES} degrees of one of them; train with --table for this scan's"
            )
        return b0, weighted[:, nearest]
