"""How images of one geometry may differ: by shading, and by the contrast of another echo time."""

import torch
from torch import Tensor

from dtidl_bids.compute.filters import Neighbourhoods

# The standard deviation of the window within which a gain is taken as constant. SENSE shades this finely.
GAIN_MM = 12.0
# The same along the phase axis, where brightness is to count. A field moves signal along that axis alone, and near
# the sinuses it does so over some tens of mm.
SHADING_ALONG_MM = 24.0


class Brightness:
    def __init__(self, points: Tensor, phase_direction: Tensor) -> None:
        self.near = Neighbourhoods(points, GAIN_MM)
        axis = phase_direction / phase_direction.norm()
        squeezed = points - (1 - GAIN_MM / SHADING_ALONG_MM) * (points @ axis)[:, None] * axis
        self.along = Neighbourhoods(squeezed, GAIN_MM)

    def unshaded(self, values: Tensor) -> Tensor:
        """(images, count) values near 1, less their mean under each image's own broad shading."""
        mean = values.mean(dim=0)
        weights = self.along.sums(mean.square()[None]) + 1e-3
        rest = values - mean
        # A window's mean flattens a slope at the head's rim and the top of a bump. A second pass takes up most of that.
        for _ in range(2):
            rest = rest - self.along.at_points(self.along.sums(rest * mean) / weights) * mean
        return rest

    def unexplained(self, values: Tensor) -> Tensor:
        """(images, count) values near 1, less their mean under each image's own local gain and power."""
        mean = values.mean(dim=0)
        # The first-order change of an image that is raised to a power.
        parts = torch.cat([values - mean, (mean * (mean.clamp(min=0) + 0.1).log())[None]])
        sums = self.near.sums(torch.cat([parts, mean[None]]) * mean)
        parts = parts - self.near.at_points(sums[:-1] / (sums[-1] + 1e-3)) * mean
        rest, curve = parts[:-1], parts[-1]
        return rest - (rest @ curve / (curve.square().sum() + 1e-6))[:, None] * curve
