"""SuperDTI (Li et al. 2021): a 2D encoder-decoder for each of FA, MD and the principal direction."""

from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from dtidl_bids.compute.tiling import tiled
from dtidl_bids.core.tensor import DUAL
from dtidl_bids.estimators.network import Prediction, channels_last
from dtidl_bids.estimators.parameters import Measurement, mix
from dtidl_bids.estimators.published.common import Tied, as_parameters
from dtidl_bids.estimators.superdti import EncoderDecoder


class SuperDTI(Tied):
    name = "superdti"
    size: ClassVar = {"width": 64, "depth": 5}
    outputs_tensor = False
    patch = (21, 21, 8)

    def __init__(self, directions: int, width: int, depth: int) -> None:
        super().__init__(directions, width=width, depth=depth)
        self.halo = 2 * depth
        self.maps = nn.ModuleList(EncoderDecoder(directions + 1, width, depth, count, flat=True) for count in (1, 1, 3))

    def forward(self, measurement: Measurement, max_voxels: int | None = None) -> Prediction:
        b0, weighted = self.images(measurement)

        def layers(images: Tensor) -> Tensor:
            return torch.cat([self.run_layers(network, channels_last(images)) for network in self.maps], dim=1)

        fa, attenuation, axis = tiled(layers, [torch.cat([b0, weighted], dim=1)], self.halo, max_voxels).split(
            [1, 1, 3], dim=1
        )
        # The outputs start at a brain's usual values.
        fa, attenuation, axis = (
            (fa + 0.25).abs().clamp(1e-3, 1),
            attenuation + 0.8,
            functional.normalize(axis + 1e-6, dim=1),
        )
        dyads = axis[:, [0, 0, 0, 1, 1, 2]] * axis[:, [0, 1, 2, 1, 2, 2]]
        shape = mix(torch.as_tensor(DUAL * 1.5**0.5, dtype=torch.float32, device=axis.device)[None], dyads)
        length = fa * attenuation.abs() * (3 / (1.5 - fa.square())).sqrt()
        return Prediction([as_parameters(b0, attenuation, shape * length)])
