"""FlexDTI (Wu et al. 2023): each image goes through its dynamic convolution, and with the b0 into a 2D U-Net."""

from typing import ClassVar

import torch
from torch import Tensor

from dtidl_bids.base.errors import DataError
from dtidl_bids.compute.tiling import tiled
from dtidl_bids.estimators.flexdti import MAPS, DynamicConvolution, UNet
from dtidl_bids.estimators.network import Network, Prediction, channels_last
from dtidl_bids.estimators.parameters import Measurement
from dtidl_bids.estimators.published.common import from_elements, images_of

SLOTS = 20


class FlexDTI(Network):
    name = "flexdti"
    size: ClassVar = {"width": 64, "levels": 4}
    directions = (6, SLOTS)
    patch = (32, 32, 4)

    def __init__(self, width: int, levels: int) -> None:
        super().__init__(width=width, levels=levels, published=1)
        self.align = 1 << (levels - 1)
        self.dynamic = DynamicConvolution(signed=True)
        self.unet = UNet(1 + SLOTS * MAPS, width, levels, outputs=6, flat=True)

    def forward(self, measurement: Measurement, max_voxels: int | None = None) -> Prediction:
        b0, weighted = images_of(measurement)
        if (count := weighted.shape[1]) > SLOTS:
            raise DataError(f"FlexDTI as published takes up to {SLOTS} weighted volumes, and the scan has {count}")
        kernels = self.dynamic.kernels(weighted, measurement.directions[:, measurement.b0_count :], measurement.mask)

        def layers(b0: Tensor, images: Tensor) -> Tensor:
            slots = self.dynamic(images, kernels)[:, [slot % count for slot in range(SLOTS)]].flatten(1, 2)
            return self.run_layers(self.unet, channels_last(torch.cat([b0, slots], dim=1)))

        return Prediction(
            [from_elements(b0, tiled(layers, [b0, weighted], 8 * self.align + 1, max_voxels, self.align))]
        )
