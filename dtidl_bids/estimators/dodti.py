"""DoDTI (Li et al. 2024): weighted least squares regularised by a learned denoiser, by unrolled ADMM.

The denoiser sees parameter maps and never the weighted images, so one set of weights serves every table.
"""

from functools import partial
from typing import ClassVar

import torch
from torch import Tensor, nn

from dtidl_bids.compute.tiling import tiled
from dtidl_bids.estimators.network import Prediction, Refiner, channels_last, initialise
from dtidl_bids.estimators.noise import DETAIL_HALO, GENERATION, FirstFit, describe, in_noise_units
from dtidl_bids.estimators.parameters import Measurement, log_signal, mix

FEATURES = 32
# The data step needs no neighbours, so it is cut this much finer than the denoiser, and stays within the cache.
DATA_TILES = 64


class DoDTI(Refiner):
    name = "dodti"
    size: ClassVar = {"stages": 3, "layers": 6, "width": 32, "generation": GENERATION}
    bytes_per_voxel = 1000
    # Only the data step sees the volumes, and its tiles are far smaller.
    bytes_per_volume = 0

    def __init__(self, stages: int, layers: int, width: int, generation: int = 1) -> None:
        super().__init__(generation, stages=stages, layers=layers, width=width)
        self.stages = stages
        hidden = [(nn.Conv3d(width if n else FEATURES, width, 3, padding=1), nn.ReLU(True)) for n in range(layers)]
        last = nn.Conv3d(width, 8, 3, padding=1)
        self.denoiser = nn.Sequential(*(layer for pair in hidden for layer in pair), last)
        initialise(self.denoiser, last)
        self.log_rho = nn.Parameter(torch.zeros(()))
        self.log_lambda = nn.Parameter(torch.full((), 1.5))

    def refine(self, measurement: Measurement, fit: FirstFit, max_voxels: int | None = None) -> Prediction:
        mask = measurement.mask
        logs = log_signal(measurement) - fit.level
        estimate, multiplier = fit.parameters * mask, torch.zeros_like(fit.parameters)
        stages, rho, weight = [], self.log_rho.exp(), self.log_lambda.exp()

        def data_step(logs: Tensor, estimate: Tensor, multiplier: Tensor) -> Tensor:
            return fit_near(logs, measurement.design, estimate - multiplier, estimate.detach(), rho) + multiplier

        for stage in range(self.stages):
            consistent = tiled(data_step, [logs, estimate, multiplier], 0, max_voxels and max_voxels // DATA_TILES)
            describing = partial(_features, stage / max(self.stages - 1, 1))
            inputs = [estimate, consistent, fit.parameters[:, :2], fit.spread, fit.context, mask]
            found = self._denoise(tiled(describing, inputs, DETAIL_HALO, max_voxels), max_voxels)
            correction, log_uncertainty = found.contiguous().split([7, 1], dim=1)
            updated = (rho * consistent + weight * (estimate + fit.spread * correction)) / (rho + weight)
            estimate, multiplier, log_uncertainty = (
                updated * mask,
                (consistent - updated) * mask,
                log_uncertainty * mask,
            )
            stages.append(estimate)
        return Prediction(stages, (fit.spread[:, 2:3].sqrt() * (log_uncertainty - 1.5).clamp(max=3).exp()))

    def _denoise(self, maps: Tensor, max_voxels: int | None) -> Tensor:
        """A large scan goes layer by layer, so that its tiles overlap by one voxel and not by all the layers' reach."""
        if max_voxels is None or maps[0, 0].numel() <= max_voxels:
            return self.run_layers(self.denoiser, channels_last(maps))
        for start in range(0, len(self.denoiser), 2):
            maps = tiled(
                partial(self.run_layers, self.denoiser[start : start + 2]), [channels_last(maps)], 1, max_voxels // 4
            )
        return maps


def _features(progress: float, *maps: Tensor) -> Tensor:
    estimate, consistent, plain, spread, context, mask = maps
    features = [
        describe(estimate, spread, mask),
        in_noise_units(consistent - estimate, spread),
        in_noise_units(plain - estimate[:, :2], spread[:, :2]),
        context,
        mask * (1 + progress),
    ]
    return channels_last(torch.cat(features, dim=1) * mask)


def fit_near(logs: Tensor, design: Tensor, prior: Tensor, expected: Tensor, rho: Tensor) -> Tensor:
    """Weighted least squares pulled toward `prior`: a 7x7 solve in each voxel.

    The weights are the squared signals that `expected` predicts. The pull is `rho` times the data's own mean
    precision, taken apart for S0, the mean signal and the traceless part.
    """
    with torch.no_grad():
        weights = (2 * (mix(design, expected) - expected[:, 1:2]).clamp(-2.5, 2.5)).exp()
        normal = mix((design[..., None] * design[..., None, :]).flatten(2).mT, weights).unflatten(1, (7, 7))
        diagonal = normal.diagonal(dim1=1, dim2=2).movedim(-1, 1)
        precision = torch.cat([diagonal[:, :2], diagonal[:, 2:].mean(dim=1, keepdim=True).expand_as(prior[:, 2:])], 1)
        diagonal += rho * precision
        inverse = invert_in_place(normal)
    residual = mix(design.mT, weights * (logs - mix(design, prior)))
    if torch.is_grad_enabled():
        # Zero in value: it carries rho's gradient past the inverse, which is cheaper than going through it.
        residual = residual - (rho - rho.detach()) * precision * _multiply(inverse, residual.detach())
    return prior + _multiply(inverse, residual)


def _multiply(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[:, None]).sum(dim=2)


def invert_in_place(matrices: Tensor) -> Tensor:
    """Gauss-Jordan on positive-definite (batch, n, n, ...) matrices, across all voxels at once."""
    for k in range(matrices.shape[1]):
        column = matrices[:, :, k].clone()
        matrices[:, :, k] = 0
        matrices[:, k, k] = 1
        row = matrices[:, k] / column[:, k : k + 1]
        matrices.addcmul_(column[:, :, None], row[:, None], value=-1)
        matrices[:, k] = row
    return matrices
