"""FlexDTI (Wu et al. 2023): dynamic convolution ties each image to its direction, and a U-Net gives the tensor."""

from functools import partial
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from dtidl_bids.compute.tiling import tiled
from dtidl_bids.estimators.network import Prediction, Refiner, channels_last, convolution, initialise
from dtidl_bids.estimators.noise import DETAIL_HALO, GENERATION, FirstFit, describe, in_noise_units
from dtidl_bids.estimators.parameters import Measurement, least_squares, log_signal, mix

POOLED = 10
MAPS = 3
# Weights and biases of the three 3x3 layers: 198 numbers, as in the paper.
KERNEL_SIZES = (9 * MAPS, MAPS, 9 * MAPS * MAPS, MAPS, 9 * MAPS * MAPS, MAPS)


class DynamicConvolution(nn.Module):
    """Makes each image's kernels from its globally pooled features and its direction."""

    def __init__(self, signed: bool = False) -> None:
        """A direction and its opposite are one measurement, so it enters by its products, unless `signed`."""
        super().__init__()
        self.signed = signed
        self.features = nn.Linear(1, POOLED)
        output = nn.Linear(64, sum(KERNEL_SIZES))
        self.generator = nn.Sequential(nn.Linear(POOLED + (3 if signed else 6), 64), nn.ReLU(), output)
        initialise(self.generator, output)
        # The layers start by passing the image, its negative and a blur of it.
        first, later = torch.zeros(MAPS, 9), torch.zeros(MAPS, MAPS, 9)
        first[0, 4], first[1, 4], first[2], later[..., 4] = 1, -1, 1 / 9, torch.eye(MAPS)
        with torch.no_grad():
            output.bias.copy_(
                torch.cat([part for kernel in (first, later, later) for part in (kernel.flatten(), torch.zeros(MAPS))])
            )

    def kernels(self, images: Tensor, directions: Tensor, mask: Tensor) -> Tensor:
        # Every other voxel is plenty for a global mean.
        images, mask = (maps[..., ::2, ::2, ::2].flatten(2)[..., None] for maps in (images, mask))
        pooled = [(self.features(image).tanh() * mask[:, 0]).sum(dim=1) for image in images.unbind(1)]
        products = (directions[..., None] * directions[..., None, :]).flatten(2)[..., [0, 1, 2, 4, 5, 8]]
        means = torch.stack(pooled, dim=1) / mask.sum(dim=2).clamp(min=1)
        return self.generator(torch.cat([means, directions if self.signed else products], dim=2))

    def forward(self, images: Tensor, kernels: Tensor) -> Tensor:
        """(batch, N, X, Y, Z) images to (batch, N, MAPS, X, Y, Z) feature maps, slice by slice."""
        groups = images.shape[0] * images.shape[1]
        maps = images.flatten(0, 1).permute(3, 0, 1, 2)
        parts = kernels.split(list(KERNEL_SIZES), dim=2)
        for layer, (weights, biases) in enumerate(zip(parts[::2], parts[1::2], strict=True)):
            maps = functional.leaky_relu(maps, 0.5) if layer else maps
            weights = weights.reshape(groups * MAPS, -1, 3, 3)
            maps = functional.conv2d(maps.contiguous(), weights, biases.flatten(), padding=1, groups=groups)
        return maps.permute(1, 2, 3, 0).unflatten(0, (*images.shape[:2], MAPS))


def _block(inputs: int, outputs: int, flat: bool) -> nn.Sequential:
    return nn.Sequential(
        convolution(inputs, outputs, flat), nn.ReLU(True), convolution(outputs, outputs, flat), nn.ReLU(True)
    )


class UNet(nn.Module):
    """One that is `flat` works slice by slice."""

    def __init__(self, inputs: int, width: int, levels: int, outputs: int = 7, flat: bool = False) -> None:
        super().__init__()
        widths, self.stride = [width << level for level in range(levels)], (2, 2, 1 if flat else 2)
        self.down = nn.ModuleList(_block(a, b, flat) for a, b in zip([inputs, *widths], widths, strict=False))
        self.narrow = nn.ModuleList(nn.Conv3d(2 * w, w, 1) for w in widths[-2::-1])
        self.up = nn.ModuleList(_block(2 * w, w, flat) for w in widths[-2::-1])
        self.output = convolution(width, outputs, flat)
        initialise(self, self.output)

    def forward(self, maps: Tensor) -> Tensor:
        skips: list[Tensor] = []
        for block in self.down:
            skips.append(block(functional.max_pool3d(skips[-1], self.stride, ceil_mode=True) if skips else maps))
        maps = skips.pop()
        for narrow, block in zip(self.narrow, self.up, strict=True):
            x, y, z = skips[-1].shape[2:]
            enlarged = functional.interpolate(narrow(maps), scale_factor=self.stride)[..., :x, :y, :z]
            maps = block(channels_last(torch.cat([skips.pop(), enlarged], dim=1)))
        return self.output(maps)


class FlexDTI(Refiner):
    name = "flexdti"
    size: ClassVar = {"width": 32, "levels": 2, "generation": GENERATION}

    def __init__(self, width: int, levels: int, generation: int = 1) -> None:
        super().__init__(generation, width=width, levels=levels)
        self.align = 1 << (levels - 1)
        self.halo = 8 * self.align - 2 + max(3, DETAIL_HALO)
        self.dynamic = DynamicConvolution()
        self.unet = UNet(23 + 5 * MAPS, width, levels)

    def refine(self, measurement: Measurement, fit: FirstFit, max_voxels: int | None = None) -> Prediction:
        mask, weighted = measurement.mask, slice(measurement.b0_count, None)
        isotropic = mix(measurement.design[:, weighted, :2], fit.with_level(fit.parameters)[:, :2])
        images = in_noise_units(log_signal(measurement)[:, weighted] - isotropic, fit.spread[:, 2:3]) * mask
        kernels = self.dynamic.kernels(images, measurement.directions[:, weighted], mask)
        # The paper fills 20 input slots with copies. Adding the maps up, each with its direction's weights in a
        # least-squares fit, takes any number in any order.
        step = partial(self._tile, kernels, least_squares(measurement.design)[:, 2:, weighted])
        estimate = tiled(
            step, [images, fit.parameters, fit.spread, fit.context, mask], self.halo, max_voxels, self.align
        )
        return Prediction([estimate])

    def _tile(self, kernels: Tensor, pooling: Tensor, *maps: Tensor) -> Tensor:
        images, plain, spread, context, mask = maps
        pooled = mix(pooling, self.dynamic(images, kernels)).flatten(1, 2) / 2
        features = torch.cat([pooled, describe(plain, spread, mask), context, mask], dim=1) * mask
        return (plain + spread * self.run_layers(self.unet, channels_last(features))) * mask
