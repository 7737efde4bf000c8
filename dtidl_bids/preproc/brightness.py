"""How images of one geometry may differ: by shading, and by the contrast of another echo time."""

import torch
from torch import Tensor

from dtidl_bids.compute.filters import Neighbourhoods

# The standard deviation of the window within which a gain is taken as constant. SENSE shades this finely.
GAIN_MM = 12.0


class Brightness:
    def __init__(self, points: Tensor) -> None:
        self.near = Neighbourhoods(points, GAIN_MM)

    def unexplained(self, values: Tensor) -> Tensor:
        """(images, count) values near 1, less their mean under each image's own local gain and power."""
        mean = values.mean(dim=0)
        # The first-order change of an image that is raised to a power.
        parts = torch.cat([values - mean, (mean * (mean.clamp(min=0) + 0.1).log())[None]])
        sums = self.near.sums(torch.cat([parts, mean[None]]) * mean)
        parts = parts - self.near.at_points(sums[:-1] / (sums[-1] + 1e-3)) * mean
        rest, curve = parts[:-1], parts[-1]
        return rest - (rest @ curve / (curve.square().sum() + 1e-6))[:, None] * curve
