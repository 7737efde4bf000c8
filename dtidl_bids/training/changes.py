"""Changes of tissue, as disease and development make them: from a voxel or two across to all of a patch."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dtidl_bids.training.anatomy import Patch, log_uniform, smooth_field

SMALL_VOXELS = 100


@dataclass(frozen=True)
class Change:
    """`parameters` are added to a patch's. `emphasis` is how much each voxel counts: it is small changes that fade."""

    parameters: Tensor
    emphasis: Tensor

    @classmethod
    def none(cls, patch: Patch) -> "Change":
        return cls(torch.zeros_like(patch.parameters), torch.zeros_like(patch.mask))


def draw_change(patch: Patch, rng: np.random.Generator) -> Change:
    found, attenuation = Change.none(patch), patch.parameters[:1] - patch.parameters[1:2]
    # Most lie in white matter, and the rest anywhere.
    whiteness = (patch.parameters[2:].norm(dim=0) / attenuation[0].clamp(min=0.3)).clamp(0, 1.2)
    diffuse = rng.random() < 0.2
    for _ in range(1 if diffuse else rng.integers(4, 12)):
        region = _stretch(patch, rng) if diffuse else _blob(whiteness ** rng.choice([0, 2, 3]) * patch.mask[0], rng)
        added = _alter(patch.parameters + found.parameters, rng) * region * (rng.uniform(0.15, 0.6) if diffuse else 1)
        emphasis = region * (SMALL_VOXELS / region.sum().clamp(min=1)).clamp(0.1, 1.3)
        found = Change(found.parameters + added, torch.maximum(found.emphasis, emphasis))
    return found


def _alter(parameters: Tensor, rng: np.random.Generator) -> Tensor:
    """One kind of change, in every voxel. The tensor is taken to be a cylinder."""
    attenuation, norm = (parameters[:1] - parameters[1:2]).clamp(min=0), parameters[2:].norm(dim=0, keepdim=True) + 1e-6
    radial, gap, kind = (attenuation - norm / 6**0.5).clamp(min=0), norm * 1.5**0.5, rng.random()
    if kind < 0.45:
        # Myelin is lost, or gained.
        rise = torch.minimum(radial * (rng.uniform(0.2, 0.9) if kind < 0.38 else -rng.uniform(0.1, 0.4)), 0.9 * gap)
        more, kept = 2 * rise / 3, 1 - rise / gap
    elif kind < 0.55:
        fall = gap * rng.uniform(0.2, 0.7)
        more, kept = -fall / 3, 1 - fall / gap
    else:
        # Fibres lose their order, diffusion is faster or slower, or both.
        factor = 1.0 if kind < 0.72 else log_uniform(rng, 0.35, 2.0)
        coherence = 1.0 if kind > 0.9 else rng.uniform(0.1, 0.75)
        more, kept = attenuation * (factor - 1), torch.full_like(norm, factor * coherence)
    brightness = torch.full_like(norm, rng.uniform(-0.2, 0.6) if rng.random() < 0.35 else 0.0)
    return torch.cat([brightness, brightness - more, parameters[2:] * (kept - 1)])


def _stretch(patch: Patch, rng: np.random.Generator) -> Tensor:
    """About half of the patch, in a shape of its own."""
    field = smooth_field(rng, patch.mask.shape[1:], int(rng.integers(2, 6)))
    return (field * log_uniform(rng, 2, 30) + 0.5).clamp(0, 1)


def _blob(preference: Tensor, rng: np.random.Generator) -> Tensor:
    """A sharp-edged shape between an ellipsoid and a box, 2 to 10 voxels across; some are rods or sheets."""
    odds = preference.flatten().double().numpy() + 1e-9
    centre = np.unravel_index(rng.choice(len(odds), p=odds / odds.sum()), preference.shape)
    radii = log_uniform(rng, 0.9, 3.5) * np.exp(rng.normal(0, rng.choice([0.15, 0.15, 0.5]), 3))
    offsets = np.moveaxis(np.indices(preference.shape), 0, -1) - np.array(centre) - rng.uniform(-0.5, 0.5, 3)
    distance = np.linalg.norm(offsets / radii, ord=rng.choice([2, 3, 8]), axis=-1)
    edge = log_uniform(rng, 0.1, 1.5)
    return torch.as_tensor(((1 - distance) * radii.mean() / edge + 0.5).clip(0, 1), dtype=torch.float32)[None]
