"""What the learned estimators have in common."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from dtidl_bids.compute.tiling import tiled
from dtidl_bids.estimators import calibration
from dtidl_bids.estimators.noise import GENERATION, FirstFit, first_fit
from dtidl_bids.estimators.parameters import Measurement


@dataclass(frozen=True)
class Prediction:
    """Parameter maps of each stage, the last being the answer."""

    stages: list[Tensor]
    fa_uncertainty: Tensor | None = None


class Network(nn.Module):
    name: ClassVar[str]
    # The constructor's arguments for training from random weights.
    size: ClassVar[dict[str, int]]
    # Whether it serves only the table that it was trained for.
    tied: ClassVar[bool] = False
    patch: ClassVar[tuple[int, int, int]] = (20, 20, 20)
    outputs_tensor: ClassVar[bool] = True
    # The numbers of directions that training draws.
    directions: ClassVar[tuple[int, int]] = (6, 90)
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

    def uncalibrated(self, measurement: Measurement) -> Prediction:
        """What training judges by its error."""
        return self(measurement)

    def run_layers(self, layers: nn.Module, *inputs: Tensor) -> Tensor:
        device = inputs[0].device.type
        if self.layer_dtype is None:
            return layers(*inputs)
        with torch.autocast(device, self.layer_dtype):
            return layers(*inputs).float()


class Refiner(Network):
    """A network that corrects a plain fit, in units of its noise. From generation 2 the result is calibrated."""

    calibrated: ClassVar[bool] = True
    # The most patches that the calibration is trained on.
    calibration_patches: ClassVar[int] = 200

    def __init__(self, generation: int, **architecture: int) -> None:
        if generation > GENERATION:
            raise ValueError(generation)
        super().__init__(**architecture, generation=generation)
        self.generation = generation
        self.calibration = calibration.Calibration() if generation > 1 and self.calibrated else None

    def refine(self, measurement: Measurement, fit: FirstFit, max_voxels: int | None = None) -> Prediction:
        """The tensors with the least error, without the fit's level."""
        raise NotImplementedError

    def uncalibrated(self, measurement: Measurement) -> Prediction:
        fit = first_fit(measurement, self.generation)
        found = self.refine(measurement, fit)
        return Prediction([fit.with_level(stage) for stage in found.stages], found.fa_uncertainty)

    def forward(self, measurement: Measurement, max_voxels: int | None = None) -> Prediction:
        fit = first_fit(measurement, self.generation)
        found = self.refine(measurement, fit, max_voxels)
        estimate, reach = found.stages[-1], found.fa_uncertainty
        if self.calibration and measurement.signal.shape[1] - measurement.b0_count >= 6:
            resized = tiled(
                self.calibration.resize, evidence(found, fit, measurement.mask), calibration.HALO, max_voxels
            )
            estimate, reach = resized[:, :7], None if reach is None else resized[:, 7:]
        return Prediction([fit.with_level(estimate)], reach)

    def upgraded(self) -> "Refiner":
        """As a start for training: the same layers in the newest generation."""
        newest = type(self)(**self.architecture | {"generation": GENERATION})
        newest.load_state_dict(self.state_dict(), strict=False)
        return newest


def evidence(found: Prediction, fit: FirstFit, mask: Tensor) -> list[Tensor]:
    """The maps that calibration goes by."""
    reach, noise = found.fa_uncertainty, fit.spread[:, 2:3]
    doubt = torch.zeros_like(mask) if reach is None else (reach / noise.sqrt()).clamp(min=1e-3).log() + 1.5
    return [found.stages[-1], fit.parameters, fit.spread, fit.context, doubt, mask]


def channels_last(maps: Tensor) -> Tensor:
    return maps.contiguous(memory_format=torch.channels_last_3d)


def convolution(inputs: int, outputs: int, flat: bool = False) -> nn.Conv3d:
    """3x3x3, or if `flat`, 3x3 within each slice."""
    return nn.Conv3d(inputs, outputs, (3, 3, 1 if flat else 3), padding=(1, 1, 0 if flat else 1))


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
