"""DoDTI (Li et al. 2024): ADMM on -ln S0 and the six elements, with a denoiser that sees those maps alone."""

from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from dtidl_bids.compute.tiling import tiled
from dtidl_bids.core.tensor import DUAL, IDENTITY
from dtidl_bids.estimators.network import Network, Prediction, channels_last, convolution, initialise
from dtidl_bids.estimators.parameters import Measurement, least_squares, log_signal, mix

TO_PARAMETERS = np.block([[-1, np.zeros(6)], [-1, -IDENTITY / 3], [np.zeros((5, 1)), DUAL]])


class DoDTI(Network):
    name = "dodti"
    size: ClassVar = {"stages": 8, "layers": 6, "width": 64}
    patch = (16, 16, 16)

    def __init__(self, stages: int, layers: int, width: int) -> None:
        super().__init__(stages=stages, layers=layers, width=width, published=1)
        self.stages, self.halo = stages, layers + 1
        hidden = [(convolution(width if n else 7, width), nn.ReLU(True)) for n in range(layers)]
        last = convolution(width, 7)
        self.denoiser = nn.Sequential(*(layer for pair in hidden for layer in pair), last)
        initialise(self.denoiser, last)
        self.log_rho, self.log_lambda = nn.Parameter(torch.zeros(())), nn.Parameter(torch.zeros(()))

    def forward(self, measurement: Measurement, max_voxels: int | None = None) -> Prediction:
        mask, logs, rho, weight = measurement.mask, log_signal(measurement), self.log_rho.exp(), self.log_lambda.exp()
        basis = torch.as_tensor(TO_PARAMETERS, dtype=torch.float32, device=mask.device)[None]
        design = measurement.design @ basis

        def data_step(logs: Tensor, expected: Tensor, prior: Tensor) -> Tensor:
            weights = (2 * mix(design, expected.detach()).clamp(-3, 3)).exp()
            normal = mix((design[..., None] * design[..., None, :]).flatten(2).mT, weights).movedim(1, -1)
            normal = normal.unflatten(-1, (7, 7)) + rho * torch.eye(7, device=mask.device)
            right = (mix(design.mT, weights * logs) + rho * prior).movedim(1, -1)
            return torch.linalg.solve(normal, right[..., None])[..., 0].movedim(-1, 1)

        def denoise(maps: Tensor) -> Tensor:
            return maps + self.run_layers(self.denoiser, channels_last(maps))

        fitted = smooth = mix(torch.linalg.inv(basis) @ least_squares(measurement.design), logs) * mask
        multiplier, stages = torch.zeros_like(fitted), []
        for _ in range(self.stages):
            fitted = tiled(data_step, [logs, fitted, smooth - multiplier], 0, max_voxels) * mask
            denoised = tiled(denoise, [smooth], self.halo, max_voxels)
            smooth = (rho * (fitted + multiplier) + weight * denoised) / (rho + weight) * mask
            multiplier = multiplier + fitted - smooth
            stages.append(mix(basis, smooth))
        return Prediction(stages)
