"""Disease as the background of a patch: confluent lesions, cavities, restricted diffusion and atrophy.

A network that has met healthy heads alone flattens tissue of low FA and high MD, as if it were cortex and fluid.
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation
from torch import Tensor

from dtidl_bids.compute.filters import gaussian
from dtidl_bids.core.volume import Volume
from dtidl_bids.training.anatomy import Patch, log_uniform, smooth_field

# Of the diseased patches: confluent lesions, cavities, restricted diffusion, atrophy.
ODDS = (0.55, 0.15, 0.15, 0.15)
# The MD of free water over that of tissue: 3.0 and 0.8 um^2/ms.
FLUID_RATIO = 3.75


def draw_disease(patch: Patch, shapes: Sequence[Volume], rng: np.random.Generator) -> Tensor:
    """(7, X, Y, Z), to be added to the patch's parameters. `shapes` are real lesion masks, if there are any."""
    attenuation = patch.parameters[:1] - patch.parameters[1:2]
    if not patch.mask.any():
        return torch.zeros_like(patch.parameters)
    tissue_level = float(attenuation[patch.mask > 0].quantile(0.3).clamp(0.4, 2.0))
    is_fluid = (attenuation / tissue_level - 1.6).clamp(0, 1)

    kind = rng.choice(["confluent", "cavity", "restricted", "atrophy"], p=ODDS)
    if kind == "atrophy":
        return _as_fluid(patch, _widened(is_fluid * patch.mask, rng), tissue_level, rng)
    share = _lesion_share(patch, shapes, rng) * (1 - is_fluid)
    if kind == "cavity":
        return _as_fluid(patch, share, tissue_level, rng)
    if kind == "restricted":
        md_factor = rng.uniform(0.4, 0.75)
        return _scaled(patch, share, md_factor, md_factor * rng.uniform(0.7, 1.15), rng.uniform(0, 0.35))
    # Such lesions are worse in some parts than in others.
    severity = (1 + 0.25 * smooth_field(rng, patch.mask.shape[1:], knots=6)).clamp(0.4, 1.2)
    return _scaled(patch, share * severity, rng.uniform(1.15, 2.2), rng.uniform(0.3, 1.0), rng.uniform(0, 0.65))


def _scaled(patch: Patch, share: Tensor, md_factor: float, anisotropy_factor: float, log_brightness: float) -> Tensor:
    attenuation = (patch.parameters[:1] - patch.parameters[1:2]).clamp(min=0)
    log_s0 = torch.full_like(share, log_brightness)
    log_weighted = log_s0 - attenuation * (md_factor - 1)
    return share * torch.cat([log_s0, log_weighted, patch.parameters[2:] * (anisotropy_factor - 1)])


def _as_fluid(patch: Patch, share: Tensor, tissue_level: float, rng: np.random.Generator) -> Tensor:
    """Signals add, and not their logs, so a voxel that is half fluid keeps most of its tissue's anisotropy."""
    s0, weighted = patch.parameters[:2].exp().split(1)
    fluid_s0 = float(s0[patch.mask > 0].quantile(0.3)) * rng.uniform(1.6, 3.5)
    fluid_weighted = fluid_s0 * np.exp(-min(FLUID_RATIO * tissue_level, 4.5))
    mixed_s0 = (1 - share) * s0 + share * fluid_s0
    mixed_weighted = (1 - share) * weighted + share * fluid_weighted
    traceless = patch.parameters[2:] * (1 - share) * weighted / mixed_weighted
    return torch.cat([mixed_s0.log(), mixed_weighted.log(), traceless]) - patch.parameters


def _widened(fluid: Tensor, rng: np.random.Generator) -> Tensor:
    """Ventricles and sulci, grown by a voxel or a few."""
    nearness = gaussian(fluid, rng.uniform(1.0, 2.5))
    return (nearness / rng.uniform(0.1, 0.3) * 2 - 1).clamp(0, 1)


def _lesion_share(patch: Patch, shapes: Sequence[Volume], rng: np.random.Generator) -> Tensor:
    """(1, X, Y, Z) from 0 to 1: a real shape, or a random one that fills most of the patch."""
    if shapes and rng.random() < 0.55:
        inside = _real_shape(shapes[int(rng.integers(len(shapes)))], patch, rng)
    else:
        field = smooth_field(rng, patch.mask.shape[1:], knots=int(rng.integers(2, 7)))
        inside = (field > rng.uniform(-0.8, 0.3)).float()
    return gaussian(inside, log_uniform(rng, 0.3, 1.5))


def _real_shape(mask: Volume, patch: Patch, rng: np.random.Generator) -> Tensor:
    """Turned at random, and centred on one of its own voxels."""
    shape = np.array(patch.mask.shape[1:])
    centre = np.unravel_index(rng.choice(np.flatnonzero(mask.data)), mask.data.shape)
    turn = Rotation.from_quat(rng.standard_normal(4)).as_matrix()
    steps = turn * patch.voxel_sizes / rng.uniform(1.0, 1.8) / mask.voxel_sizes[:, None]
    inside = ndimage.affine_transform(
        mask.data, steps, centre - steps @ (shape // 2), tuple(shape), output=np.float32, order=1
    )
    return torch.as_tensor(inside)[None]
