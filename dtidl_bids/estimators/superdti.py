"""SuperDTI (Li et al. 2021): a residual encoder-decoder from weighted images to FA, MD and principal direction."""

from typing import ClassVar

import torch
from torch import Tensor, nn

from dtidl_bids.compute.filters import masked_gaussian
from dtidl_bids.compute.tiling import tiled
from dtidl_bids.estimators.canonical import CHANNELS, canonical_images
from dtidl_bids.estimators.network import Prediction, Refiner, channels_last, convolution, initialise
from dtidl_bids.estimators.noise import GENERATION, FirstFit, in_noise_units
from dtidl_bids.estimators.parameters import Measurement, anisotropy, fractional_anisotropy, mean_attenuation

MAX_FA = 1.0


class EncoderDecoder(nn.Module):
    """Convolutions, then as many transposed ones, each of which also gets its mirror's features."""

    def __init__(self, inputs: int, width: int, depth: int, outputs: int = 8, flat: bool = False) -> None:
        super().__init__()
        self.encoder = nn.ModuleList(convolution(width if n else inputs, width, flat) for n in range(depth))
        # At stride 1 a transposed convolution is a convolution with its kernel mirrored, and this runs faster.
        self.decoder = nn.ModuleList(convolution(width, width, flat) for _ in range(depth - 1))
        self.output = convolution(width, outputs, flat)
        initialise(self, self.output)

    def forward(self, maps: Tensor) -> Tensor:
        skips = []
        for layer in self.encoder:
            maps = layer(maps).relu()
            skips.append(maps)
        for layer, skip in zip(self.decoder, skips[-2::-1], strict=True):
            maps = (layer(maps) + skip).relu() * 0.7
        return self.output(maps)


class SuperDTI(Refiner):
    """FA, MD and a five-number code of the fibre's axis are separate outputs, each a residual on the six images.

    They are returned as the parameter maps that have that FA, MD and axis, so that one loss serves all networks.
    """

    name = "superdti"
    size: ClassVar = {"width": 32, "depth": 5, "generation": GENERATION}
    outputs_tensor = False
    directions = (3, 90)

    def __init__(self, width: int, depth: int, generation: int = 1) -> None:
        super().__init__(generation, width=width, depth=depth)
        self.halo = 2 * depth
        self.layers = EncoderDecoder(CHANNELS + 7, width, depth)

    def refine(self, measurement: Measurement, fit: FirstFit, max_voxels: int | None = None) -> Prediction:
        mask = measurement.mask
        only_md = mask * float(measurement.signal.shape[1] - measurement.b0_count < 6)
        # How much the six images differ, relative to their attenuation: as they are, and after two blurs.
        blurred = [masked_gaussian(fit.parameters, mask, sigma) for sigma in (0.55, 1.0)]
        contrasts = torch.cat([fractional_anisotropy(maps) for maps in (blurred[0], fit.parameters, blurred[1])], 1)
        fa_spread = fit.spread[:, 2:3] / (mean_attenuation(blurred[1]).clamp(min=0.3))
        start = torch.lerp(contrasts[:, 1:2], contrasts[:, :1], fa_spread.square() / (fa_spread.square() + 0.01))
        extra = [
            in_noise_units(contrasts - start, fa_spread / 2),
            contrasts[:, 2:] * 3,
            start * 3,
            fa_spread * 3,
            only_md,
        ]
        features = torch.cat([canonical_images(fit, mask), torch.cat(extra, dim=1) * mask], dim=1)
        residual = tiled(
            lambda tile: self.run_layers(self.layers, channels_last(tile)), [features], self.halo, max_voxels
        )

        maps = fit.parameters + fit.spread * residual[:, :7]
        fa = (start + fa_spread / 2 * residual[:, 7:]).abs().clamp(max=MAX_FA)
        length = fa * mean_attenuation(maps).detach().abs().clamp(min=0.02) * (3 / (1.5 - fa.square())).sqrt()
        return Prediction([torch.cat([maps[:, :2], maps[:, 2:] / anisotropy(maps) * length], dim=1)])
