"""Rigid motion from six parameters: a translation in mm, then a rotation vector in radians."""

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from dtidl_bids.base.types import Array

# Turns radians into mm, so that an optimiser's unknowns are of one size.
HEAD_RADIUS_MM = 60.0


def rigid_matrix(parameters: Array) -> Array:
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_rotvec(parameters[3:6]).as_matrix(), parameters[:3]
    return matrix


def rigid_tensor(parameters: Tensor) -> Tensor:
    """`rigid_matrix`, with a gradient."""
    identity = torch.eye(4, device=parameters.device)
    rotation = torch.linalg.matrix_exp(torch.linalg.cross(identity[:3, :3], parameters[3:].expand(3, 3)))
    return torch.cat([torch.cat([rotation, parameters[:3, None]], dim=1), identity[3:]])


class Nudge:
    """A small rigid motion about a centre, as unknowns for an optimiser."""

    def __init__(self, centre: Tensor) -> None:
        self.centre, self.unknowns = centre, torch.zeros(6, device=centre.device, requires_grad=True)
        self.units = torch.tensor([1.0] * 3 + [1 / HEAD_RADIUS_MM] * 3, device=centre.device)

    def tensor(self) -> Tensor:
        matrix = rigid_tensor(self.unknowns * self.units)
        shift = torch.nn.functional.pad((self.centre - matrix[:3, :3] @ self.centre)[:, None], (3, 0, 0, 1))
        return matrix + shift

    def matrix(self) -> Array:
        matrix, centre = rigid_matrix((self.unknowns * self.units).detach().cpu().double().numpy()), self.centre.cpu()
        matrix[:3, 3] += (np.eye(3) - matrix[:3, :3]) @ centre.double().numpy()
        return matrix
