"""The size of the anisotropy, and MD, as a study needs them.

The tensor with the least error has too little anisotropy, the more so the noisier the scan, and it fades small
changes. A group that moved more would then show a lower FA. So a network gives the tensor's shape, and this small
one, which is trained on pairs of scans, gives its size in each voxel.
"""

import torch
from torch import Tensor, nn

from dtidl_bids.compute.filters import masked_gaussian
from dtidl_bids.estimators.noise import in_noise_units
from dtidl_bids.estimators.parameters import anisotropy, fractional_anisotropy, mean_attenuation

SCALES = (0.7, 1.3, 3.0)
HALO = 9
FEATURES = 46
WIDTH = 64


def sizes_of(estimate: Tensor, spread: Tensor) -> Tensor:
    """4 channels: the anisotropy, b * MD, and the plain fit's noise in each."""
    return torch.cat(
        [anisotropy(estimate), mean_attenuation(estimate), spread[:, 2:3], spread[:, :2].norm(dim=1, keepdim=True)],
        dim=1,
    )


def describe_voxels(
    estimate: Tensor, plain: Tensor, spread: Tensor, context: Tensor, doubt: Tensor, mask: Tensor
) -> Tensor:
    """What the estimate is, how it stands out from its surroundings, and what it left of the plain fit.

    All is unchanged by a rotation of the tensors. `doubt` is the network's own uncertainty, in units of the noise.
    """
    norm, attenuation, noise, md_noise = sizes_of(estimate, spread).split(1, dim=1)
    unit, left = estimate[:, 2:] / norm, plain - estimate
    channels = [(attenuation - 1).clamp(-2, 4), estimate[:, 1:2].clamp(-3, 3) * 2, norm.clamp(max=2) * 3]
    channels += [
        (norm + 0.02).log() + 2,
        fractional_anisotropy(estimate) * 3,
        in_noise_units(norm, noise),
        doubt,
        context,
    ]

    def leftover(part: Tensor, gain: float) -> list[Tensor]:
        along, units = (part[:, 2:] * unit).sum(dim=1, keepdim=True), (noise, noise * 2, md_noise, spread[:, 1:2])
        values = along, anisotropy(part), mean_attenuation(part), part[:, 1:2]
        return [in_noise_units(value * gain, scale) for value, scale in zip(values, units, strict=True)]

    channels += leftover(left, 1.0)
    energy = in_noise_units(anisotropy(left), noise * 2).square()
    own = torch.cat([left, estimate, norm, (left[:, 2:] * unit).sum(dim=1, keepdim=True), energy], dim=1)
    for scale in SCALES:
        near_left, near, near_norm, near_along, near_energy = masked_gaussian(own, mask, scale).split(
            [7, 7, 1, 1, 1], dim=1
        )
        channels += [
            *leftover(near_left, 3 * scale)[::2],
            in_noise_units(near_along * 3 * scale, noise),
            near_energy * 2 - 1,
        ]
        channels += [in_noise_units(anisotropy(near_left) * 3 * scale, noise * 2)]
        channels += [in_noise_units(2 * (norm - other), noise) for other in (near_norm, anisotropy(near))]
        channels += [in_noise_units(attenuation - mean_attenuation(near), md_noise)]
        channels += [in_noise_units(estimate[:, :1] - near[:, :1], md_noise)]
    channels += [fractional_anisotropy(near) * 3, (near_norm + 0.02).log() + 2]
    return torch.cat(channels, dim=1) * mask


class Calibration(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        last = nn.Linear(WIDTH, 3)
        self.layers = nn.Sequential(nn.Linear(FEATURES, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU(), last)
        for values in last.parameters():
            nn.init.zeros_(values)

    def forward(self, features: Tensor, sizes: Tensor) -> Tensor:
        """With channels last: the anisotropy, b * MD, and half the width of a 90% interval around FA."""
        (norm, attenuation, noise, md_noise), change = sizes.unbind(-1), self.layers(features).unbind(-1)
        reach = noise.sqrt() * (change[2] - 1.5).clamp(max=3).exp()
        return torch.stack([(norm + noise * change[0]).abs(), attenuation + 0.5 * md_noise * change[1], reach], dim=-1)

    def resize(self, estimate: Tensor, plain: Tensor, spread: Tensor, *maps: Tensor) -> Tensor:
        """The seven parameter maps, and the interval. The arguments are those of `describe_voxels`."""
        inputs = describe_voxels(estimate, plain, spread, *maps), sizes_of(estimate, spread)
        norm, attenuation, reach = self(*(part.movedim(1, -1) for part in inputs)).movedim(-1, 1).split(1, dim=1)
        traceless = estimate[:, 2:] * (norm / anisotropy(estimate))
        return torch.cat([estimate[:, :1], estimate[:, :1] - attenuation, traceless, reach], dim=1) * maps[-1]
