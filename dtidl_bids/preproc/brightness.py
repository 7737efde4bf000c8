"""How images of one geometry may differ: by shading, and by the contrast of another echo time."""

import math

import torch
from torch import Tensor

from dtidl_bids.compute.filters import gaussian

# The standard deviation of the window within which a gain is taken as constant. SENSE shades this finely.
GAIN_MM = 12.0


class Brightness:
    def __init__(self, points: Tensor) -> None:
        """Gains are found on cells of half that width, and not at the (count, 3) points, which would take long."""
        cells = ((points - points.amin(dim=0)) / (GAIN_MM / 2)).long()
        self.shape = [int(length) + 1 for length in cells.amax(dim=0)]
        self.cells = (cells[:, 0] * self.shape[1] + cells[:, 1]) * self.shape[2] + cells[:, 2]

    def unexplained(self, values: Tensor) -> Tensor:
        """(images, count) values near 1, less their mean under each image's own local gain and power."""
        mean = values.mean(dim=0)
        # The first-order change of an image that is raised to a power.
        parts = torch.cat([values - mean, (mean * (mean.clamp(min=0) + 0.1).log())[None]])
        sums = values.new_zeros((len(parts) + 1, math.prod(self.shape)))
        sums = sums.index_add(1, self.cells, torch.cat([parts, mean[None]]) * mean)
        sums = gaussian(sums.unflatten(1, self.shape), 2.0).flatten(1)
        parts = parts - (sums[:-1] / (sums[-1] + 1e-3)).index_select(1, self.cells) * mean
        rest, curve = parts[:-1], parts[-1]
        return rest - (rest @ curve / (curve.square().sum() + 1e-6))[:, None] * curve
