"""Transformer-DTI (Karimi and Gholipour 2022): self-attention among the voxels of 5x5x5 patches.

Model S sees the signal. Model ST, trained afterwards with S frozen, sees the signal and S's tensors.
"""

from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from dtidl_bids.compute.sampling import grid_points
from dtidl_bids.estimators.canonical import CHANNELS, canonical_images
from dtidl_bids.estimators.network import Network, Prediction, Refiner, initialise
from dtidl_bids.estimators.noise import GENERATION, FirstFit, describe, in_noise_units
from dtidl_bids.estimators.parameters import Measurement

EDGE = 5
HEADS = 2
# The patch lattice is laid down once at each of these offsets, so every voxel is near a centre in one of them.
OFFSETS = ((0, 0, 0), (1, 2, 3), (2, 4, 1), (3, 1, 4), (4, 3, 2))
PATCHES_AT_ONCE = 256


class Attention(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.project = nn.Linear(width, 3 * width)
        self.merge = nn.Linear(width, width)
        self.feed = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.ReLU(), nn.Linear(2 * width, width)
        )

    def forward(self, tokens: Tensor, nearness: Tensor) -> Tensor:
        query, key, value = self.project(self.norm(tokens)).unflatten(2, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
        # torch's fused attention trains several times slower than this on sequences so short.
        scores = (query * query.shape[-1] ** -0.5) @ key.mT + nearness.to(query.dtype)
        attended = scores.softmax(dim=-1) @ value
        tokens = tokens + self.merge(attended.transpose(1, 2).flatten(2))
        return tokens + self.feed(tokens)


class Branch(nn.Module):
    def __init__(self, inputs: int, width: int, depth: int, prefer_near: bool) -> None:
        super().__init__()
        self.embed = nn.Linear(inputs, width)
        voxels = grid_points((EDGE,) * 3, self.embed.weight.device).flatten(0, 2) - EDGE // 2
        self.positions = nn.Parameter(voxels @ torch.randn(3, width) * 0.2)
        self.blocks = nn.ModuleList(Attention(width) for _ in range(depth))
        # A fixed preference for near voxels, one narrow and one wide, saves most of the training time.
        distances = (voxels[:, None] - voxels).square().sum(dim=2) * prefer_near
        self.nearness: Tensor
        self.register_buffer("nearness", -torch.stack([distances * 0.9, distances * 0.3])[None], persistent=False)

    def forward(self, tokens: Tensor) -> Tensor:
        tokens = self.embed(tokens) + self.positions
        for block in self.blocks:
            tokens = block(tokens, self.nearness)
        return tokens


class Branches(nn.Module):
    """Branches side by side, each on its own channels, and one linear layer over them all."""

    def __init__(self, inputs: list[int], width: int, depth: int, outputs: int = 7, prefer_near: bool = True) -> None:
        super().__init__()
        self.inputs = inputs
        self.branches = nn.ModuleList(Branch(count, width, depth, prefer_near) for count in inputs)
        self.output = nn.Linear(width * len(inputs), outputs)
        initialise(self.output, self.output)

    def forward(self, tokens: Tensor) -> Tensor:
        parts = zip(self.branches, tokens.split(self.inputs, dim=2), strict=True)
        return self.output(torch.cat([branch(part) for branch, part in parts], dim=2))


def over_patches(
    model: Callable[[Tensor], Tensor], maps: Tensor, offsets: tuple[tuple[int, ...], ...], outputs: int = 7
) -> Tensor:
    """The weighted mean of a model's outputs on lattices of patches. Empty patches are passed over."""
    batch, channels, *shape = maps.shape
    bell = (1.0 - (grid_points((EDGE,) * 3, maps.device) - EDGE // 2).square() / 5).prod(dim=-1).reshape(1, -1, 1)
    total = maps.new_zeros((batch, outputs + 1, *shape))
    for offset in offsets:
        margins = [(start, -(start + length) % EDGE) for start, length in zip(offset, shape, strict=True)]
        padded = functional.pad(maps, [margin for pair in margins[::-1] for margin in pair])
        x, y, z = (length // EDGE for length in padded.shape[2:])
        patches = padded.reshape(batch, channels, x, EDGE, y, EDGE, z, EDGE).permute(0, 2, 4, 6, 3, 5, 7, 1)
        patches = patches.reshape(-1, EDGE**3, channels)
        # A tensor with no data, as in a dry run on torch's meta device, cannot say which patches are empty.
        filled = slice(None) if maps.is_meta else patches.flatten(1).any(dim=1)
        results = patches.new_ones((len(patches), EDGE**3, outputs + 1))
        results[filled, :, :-1] = torch.cat([model(part) for part in patches[filled].split(PATCHES_AT_ONCE)])
        placed = (results * bell).reshape(batch, x, y, z, EDGE, EDGE, EDGE, -1).permute(0, 7, 1, 4, 2, 5, 3, 6)
        crop = [slice(start, start + length) for start, length in zip(offset, shape, strict=True)]
        total = total + placed.reshape(batch, -1, *padded.shape[2:])[..., crop[0], crop[1], crop[2]]
    return total[:, :-1] / total[:, -1:]


class PatchNetwork(Refiner):
    bytes_per_voxel = 1000

    def correction(self, layers: nn.Module, features: Tensor) -> Tensor:
        offsets = OFFSETS[:1] if self.training else OFFSETS
        return over_patches(lambda patches: self.run_layers(layers, patches), features, offsets)


class ModelS(PatchNetwork):
    name = "model-s"
    calibrated = False

    def __init__(self, width: int, depth: int, generation: int) -> None:
        super().__init__(generation, width=width, depth=depth)
        self.layers = Branches([CHANNELS], width, depth)

    def refine(self, measurement: Measurement, fit: FirstFit, max_voxels: int | None = None) -> Prediction:
        correction = self.correction(self.layers, canonical_images(fit, measurement.mask))
        return Prediction([fit.parameters + fit.spread * correction])


class TransformerDTI(PatchNetwork):
    name = "transformer"
    size: ClassVar = {"width": 48, "depth": 2, "generation": GENERATION}
    # Its five lattices make each one several times slower.
    calibration_patches = 48

    def __init__(self, width: int, depth: int, generation: int = 1) -> None:
        super().__init__(generation, width=width, depth=depth)
        self.model_s = ModelS(width, depth, generation)
        self.model_st = Branches([CHANNELS, 29], width, depth)

    def training_phases(self) -> list[tuple[str, Network, nn.Module]]:
        return [("Model S", self.model_s, self.model_s), ("Model ST", self, self.model_st)]

    def refine(self, measurement: Measurement, fit: FirstFit, max_voxels: int | None = None) -> Prediction:
        mask = measurement.mask
        signal = canonical_images(fit, mask)
        with torch.no_grad():
            # Off the lattice that ST trains on, and blended, so that ST never learns from S's seams.
            layers = self.model_s.layers
            offsets = OFFSETS[1:3] if self.training else OFFSETS
            first = fit.parameters + fit.spread * over_patches(lambda p: self.run_layers(layers, p), signal, offsets)
        tensors = [describe(first, fit.spread, mask), in_noise_units(fit.parameters - first, fit.spread), fit.context]
        correction = self.correction(self.model_st, torch.cat([signal, *tensors], dim=1) * mask)
        return Prediction([first + fit.spread * correction])
