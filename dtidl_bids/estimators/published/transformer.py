"""Transformer-DTI (Karimi and Gholipour 2022): from signals over the b0 to the tensor, by Model S and then Model ST."""

from typing import ClassVar

import torch
from torch import Tensor, nn

from dtidl_bids.estimators.network import Network, Prediction
from dtidl_bids.estimators.parameters import Measurement
from dtidl_bids.estimators.published.common import Tied, from_elements
from dtidl_bids.estimators.transformer import OFFSETS, Branches, over_patches


class ModelS(Tied):
    name = "transformer"

    def __init__(self, directions: int, width: int, depth: int) -> None:
        super().__init__(directions, width=width, depth=depth)
        self.layers = Branches([directions], width, depth, outputs=6, prefer_near=False)

    def signal(self, measurement: Measurement) -> tuple[Tensor, Tensor]:
        b0, weighted = self.images(measurement)
        return b0, (weighted / b0.clamp(min=1e-3)).clamp(max=2)

    def elements(self, layers: nn.Module, inputs: Tensor) -> Tensor:
        offsets = OFFSETS[:1] if self.training else OFFSETS
        return over_patches(lambda patches: self.run_layers(layers, patches), inputs, offsets, outputs=6)

    def forward(self, measurement: Measurement, max_voxels: int | None = None) -> Prediction:
        b0, signal = self.signal(measurement)
        return Prediction([from_elements(b0, self.elements(self.layers, signal))])


class TransformerDTI(Tied):
    name = "transformer"
    size: ClassVar = {"width": 512, "depth": 4}
    patch = (10, 10, 5)

    def __init__(self, directions: int, width: int, depth: int) -> None:
        super().__init__(directions, width=width, depth=depth)
        self.model_s = ModelS(directions, width, depth)
        self.model_st = Branches([directions, 6], width, depth, outputs=6, prefer_near=False)

    def training_phases(self) -> list[tuple[str, Network, nn.Module]]:
        return [("Model S", self.model_s, self.model_s), ("Model ST", self, self.model_st)]

    def forward(self, measurement: Measurement, max_voxels: int | None = None) -> Prediction:
        b0, signal = self.model_s.signal(measurement)
        with torch.no_grad():
            first = self.model_s.elements(self.model_s.layers, signal) * measurement.mask
        return Prediction([from_elements(b0, self.model_s.elements(self.model_st, torch.cat([signal, first], dim=1)))])
