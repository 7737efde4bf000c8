"""What the learned estimators have in common."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from dtidl_bids.estimators.parameters import Measurement


@dataclass(frozen=True)
class Prediction:
    """Parameter maps of each stage, the last being the answer."""

    stages: list[Tensor]
    fa_uncertainty: Tensor | None = None


class Network(nn.Module):
    name: ClassVar[str]
    # Constructor arguments by `dtidl train --size`.
    sizes: ClassVar[dict[str, dict[str, int]]]
    outputs_tensor: ClassVar[bool] = True
    # The numbers of directions that training draws.
    directions: ClassVar[tuple[int, int]] = (6, 40)
    # Working memory of inference for each voxel of a tile, and what each volume adds to it.
    bytes_per_voxel: ClassVar[int] = 2000
    bytes_per_volume: ClassVar[int] = 24

    def __init__(self, **architecture: int) -> None:
        super().__init__()
        self.architecture = architecture
        self.layer_dtype: torch.dtype | None = None

    def set_precision(self, dtype: torch.dtype | None) -> None:
        """Run the layers, and only them, in a shorter type: for training."""
        for module in self.modules():
            if isinstance(module, Network):
                module.layer_dtype = dtype

    def training_phases(self) -> list[tuple[str, "Network", nn.Module]]:
        """In order: a name, the network whose output is judged, and the part of it that learns."""
        return [(self.name, self, self)]

    def forward(self, measurement: Measurement, max_voxels: int | None = None) -> Prediction:
        raise NotImplementedError

    def run_layers(self, layers: nn.Module, *inputs: Tensor) -> Tensor:
        device = inputs[0].device.type
        if self.layer_dtype is None:
            return layers(*inputs)
        with torch.autocast(device, self.layer_dtype):
            return layers(*inputs).float()


def channels_last(maps: Tensor) -> Tensor:
    return maps.contiguous(memory_format=torch.channels_last_3d)


def initialise(layers: nn.Module, last: nn.Conv2d | nn.Conv3d | nn.Linear) -> None:
    """He's initialisation, with a last layer near zero so that a residual network starts as the identity."""
    if last.weight.is_meta:
        # Only the shapes are wanted, and a draw on this device would take seconds to import torch's compiler.
        return
    for layer in layers.modules():
        if isinstance(layer, nn.Conv2d | nn.Conv3d | nn.Linear):
            nn.init.kaiming_normal_(layer.weight)
            if layer.bias is not None:
                nn.init.zeros_(layer.bias)
    with torch.no_grad():
        last.weight.mul_(0.02)
