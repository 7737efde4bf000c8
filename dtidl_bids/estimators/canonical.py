"""Any table's signal as it would be along six fixed directions, for the networks that expect one table."""

import numpy as np
import torch
from torch import Tensor

from dtidl_bids.core.gradients import quadratic_terms
from dtidl_bids.core.tensor import TRACELESS
from dtidl_bids.estimators.noise import FirstFit, detail, in_noise_units
from dtidl_bids.estimators.parameters import mean_attenuation, mix

_GOLDEN = (1 + 5**0.5) / 2
# The axes of an icosahedron, the best-conditioned six.
DIRECTIONS = np.array([np.roll([0, sign, _GOLDEN], turn) for turn in range(3) for sign in (1, -1)]) / np.hypot(
    1, _GOLDEN
)
CHANNELS = 25


def canonical_images(fit: FirstFit, mask: Tensor) -> Tensor:
    """Input channels: the b0, the six log signals as their mean and their contrasts, their detail, and the noise.

    From six directions this is an invertible change of basis, so nothing is lost.
    """
    along = torch.as_tensor(-quadratic_terms(DIRECTIONS) @ TRACELESS.T, dtype=torch.float32, device=mask.device)
    contrasts = mix(along[None], fit.parameters[:, 2:])
    magnitude = contrasts.norm(dim=1, keepdim=True)
    logs = torch.cat([fit.parameters[:, :2], contrasts, magnitude], dim=1)
    channels = [
        (mean_attenuation(fit.parameters) - 1).clamp(-2, 4),
        logs[:, 1:2].clamp(-3, 3) * 2,
        logs[:, 2:].clamp(-2, 2) * 4,
        in_noise_units(detail(logs, mask), fit.spread[:, [0, 1] + [2] * 7]),
        fit.context,
        mask,
    ]
    return torch.cat(channels, dim=1) * mask
