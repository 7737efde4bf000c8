"""A plain fit and how noisy it is.

Six directions leave no residual, so local measures of the noise are taken. Roughness reads fine anatomy as noise and
misses noise that is spatially correlated; the floor of the anisotropy reads fibres as noise where there is no grey
matter near; residuals, where there are any, miss what denoising has left. The networks are trained on all as they
come, and so learn how far to believe each.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from dtidl_bids.compute.filters import masked_gaussian
from dtidl_bids.estimators.parameters import Measurement, anisotropy, least_squares, log_signal, mean_attenuation, mix

POOLING_VOXELS = 5.0
DETAIL_HALO = 2
# Networks of generation 1 were given the voxel's size, and nothing of the residuals.
GENERATION = 2


@dataclass(frozen=True)
class FirstFit:
    parameters: Tensor  # ordinary least squares, with the local intensity level taken off
    level: Tensor  # the log of that level
    sigma: Tensor  # the noise, relative to that level
    spread: Tensor  # 7 channels: roughly each parameter's standard deviation
    context: Tensor  # 6 input channels: the noise, and how its measures differ

    def with_level(self, parameters: Tensor) -> Tensor:
        return torch.cat([parameters[:, :2] + self.level, parameters[:, 2:]], dim=1)


def detail(maps: Tensor, mask: Tensor) -> Tensor:
    """What a small blur within the mask takes away."""
    return maps - masked_gaussian(maps, mask, 0.8, truncate=2.5)


def in_noise_units(difference: Tensor, spread: Tensor) -> Tensor:
    """Linear within the noise and bounded at edges far above it, so that one network serves every noise level."""
    return difference / (spread + difference.abs() / 6)


def describe(parameters: Tensor, spread: Tensor, mask: Tensor) -> Tensor:
    """Parameter maps as 16 input channels of about unit size: their values, and their detail."""
    norm = anisotropy(parameters)
    channels = [
        (mean_attenuation(parameters) - 1).clamp(-2, 4),
        parameters[:, 1:2].clamp(-3, 3) * 2,
        parameters[:, 2:].clamp(-2, 2) * 4,
        norm.clamp(max=2) * 3,
        in_noise_units(detail(torch.cat([parameters, norm], dim=1), mask), torch.cat([spread, spread[:, 2:3]], dim=1)),
    ]
    return torch.cat(channels, dim=1)


def first_fit(measurement: Measurement, generation: int = GENERATION) -> FirstFit:
    design, mask = measurement.design, measurement.mask
    solver = least_squares(design)
    covariance = solver @ solver.mT + 1e-4 * torch.eye(7, device=design.device)
    logs = log_signal(measurement)
    parameters = mix(solver, logs)
    weighted = measurement.signal[:, measurement.b0_count :].mean(dim=1, keepdim=True).clamp(min=1e-4)
    level = masked_gaussian(weighted, mask, POOLING_VOXELS).clamp(min=1e-4).log()
    parameters = torch.cat([parameters[:, :2] - level, parameters[:, 2:]], dim=1)

    whitening = torch.linalg.inv(torch.linalg.cholesky(covariance[:, 2:, 2:]))
    contrast = mix(whitening, parameters[:, 2:]) * weighted
    # Voxels with no signal would pass for voxels with no noise.
    tissue = mask * (weighted / level.exp()).clamp(max=1).square()
    floor = (1e-3 * level.exp()).square()
    energy = contrast.square().mean(dim=1, keepdim=True) + floor
    fine = detail(contrast, mask)
    rough = fine.square().mean(dim=1, keepdim=True) + floor
    log_rough = 0.5 * masked_gaussian(rough.log(), tissue, POOLING_VOXELS)
    # A harmonic mean, cushioned so that one voxel whose volumes happen to agree cannot rule it.
    cushioned = energy + 0.2 * (2 * log_rough).exp()
    log_floor = -0.5 * masked_gaussian(1 / cushioned, tissue, POOLING_VOXELS).clamp(min=1e-12).log()
    log_sigma = (log_floor + log_rough) / 2
    if generation == 1:
        further = (measurement.voxel_sizes.clamp(1.0, 7.0) / 2.4).log()[..., None, None, None] * 3 * mask
    else:
        # Noise is as rough between the tracts as in them, and anatomy is not.
        calm = tissue / (1 + (contrast - fine).square().mean(dim=1, keepdim=True) / (2 * log_rough).exp()).square()
        excess = log_rough - 0.5 * masked_gaussian(rough.log(), calm + 1e-6 * tissue, POOLING_VOXELS)
        variance, freedom = _residual_variance(measurement, logs, solver)
        log_residual = (
            0.5 * masked_gaussian(variance * weighted.square() + floor, tissue, POOLING_VOXELS).clamp(min=1e-20).log()
        )
        gap = (log_residual - log_sigma).clamp(-2.5, 1.5) * freedom.clamp(max=1)
        log_sigma = log_sigma + 0.7 * gap.clamp(-1.2, 0.4)
        further = torch.cat([(excess * 5 - 0.7).clamp(-2, 3), gap, freedom.log1p() / 4 * mask], dim=1)
    sigma = (log_sigma - level).clamp(-7, 1).exp()

    variances = covariance.diagonal(dim1=1, dim2=2)
    gain = torch.cat([variances[:, :2], variances[:, 2:].mean(dim=1, keepdim=True).expand(-1, 5)], dim=1).sqrt()
    signal = torch.cat([parameters[:, :1].clamp(max=10).exp(), (weighted / level.exp()).expand(-1, 6, -1, -1, -1)], 1)
    spread = gain[..., None, None, None] * sigma / (signal + sigma)
    spread = spread.clamp(max=1.5)
    context = torch.cat([spread[:, [0, 2]].log() / 2 + 1, (log_rough - log_floor).clamp(-3, 3) * 2, further], dim=1)
    return FirstFit(parameters, level, sigma, spread, context)


def _residual_variance(measurement: Measurement, logs: Tensor, solver: Tensor) -> tuple[Tensor, Tensor]:
    """Of a weighted volume's log signal in each voxel, and the degrees of freedom that it rests on."""
    design = measurement.design
    leftover = (torch.eye(design.shape[1], device=design.device) - design @ solver)[:, measurement.b0_count :]
    freedom = leftover.square().sum(dim=(1, 2)).round()[:, None, None, None, None]
    total = torch.zeros_like(logs[:, :1])
    # A few volumes at a time, which needs no second copy of the series.
    for rows in leftover.split(8, dim=1):
        total += mix(rows, logs).square_().sum(dim=1, keepdim=True)
    return total / freedom.clamp(min=1), freedom
