import numpy as np
import torch

from dtidl_bids.compute.rigid import rigid_matrix, rigid_tensor
from dtidl_bids.compute.sampling import grid_points
from dtidl_bids.core.encoding import Encoding
from dtidl_bids.preproc.geometry import Pose, Space, View
from dtidl_bids.preproc.prediction import from_neighbours
from tests.support.datasets import OBLIQUE_TENSOR, directions, grid

MOTION = np.array([2.0, -3.0, 1.0, 0.05, -0.08, 0.03])


def test_both_rigid_matrices_agree():
    np.testing.assert_allclose(rigid_tensor(torch.tensor(MOTION).float()), rigid_matrix(MOTION), atol=1e-6)


def test_tracing_back_inverts_locating():
    space = Space((20, 22, 16), grid(degrees=(10, 0, 5)))
    view = View(space.from_voxels(), Encoding(2, 1, -1, 0.05))
    pose = Pose(rigid_matrix(MOTION), np.outer(view.eddy_axes[0], [0.02, -0.01, 0.01]))
    points = space.to_points(grid_points(space.shape, torch.device("cpu")))
    field = space.with_slope(40 * torch.exp(-points.square().sum(dim=-1) / 800))
    voxels, jacobian = view.locate(pose, points, field)
    back, same_jacobian = view.trace_back(pose, voxels, space, field)
    assert (back - points).abs().max() < 0.05
    assert (same_jacobian - jacobian).abs().max() < 0.01


def test_a_volume_is_predicted_from_the_others_alone():
    bvecs = directions(30)
    signal, weights = np.exp(-1000 * np.einsum("ni,ij,nj->n", bvecs, OBLIQUE_TENSOR, bvecs)), from_neighbours(bvecs)
    assert np.abs(np.diag(weights)).max() < 1e-9
    assert np.abs(weights @ signal - signal).max() < 0.15 * signal.std() + 0.01
