import numpy as np
import pytest
import torch

import dtidl_bids
from dtidl_bids.core import tensor
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.core.scan import Scan
from dtidl_bids.estimators import parameters
from dtidl_bids.estimators.dodti import fit_near, invert_in_place
from dtidl_bids.estimators.fit import fit, measure
from dtidl_bids.estimators.weights import NETWORKS, load_weights
from tests.support.datasets import OBLIQUE, OBLIQUE_TENSOR, ball, grid, table

CPU = torch.device("cpu")
TRUE_FA = tensor.fractional_anisotropy(np.linalg.eigvalsh(OBLIQUE_TENSOR))
each_network = pytest.mark.parametrize("name", list(NETWORKS))


def noisy(gradients=None, shape=(20, 22, 16)):
    bvals, bvecs = gradients or table()
    return Scan(ball(bvals, bvecs, shape, snr=20), grid(2), Gradients(bvals, bvecs)), ball(bvals, bvecs, shape)[
        ..., 0
    ] > 600


def test_parameters_give_the_tensors_signal_and_turn_with_it():
    gradients, tensors = Gradients(*table(12)), tensor.from_matrix(OBLIQUE_TENSOR)
    values = parameters.from_tensors(tensors, np.array(2.0), 1000)
    np.testing.assert_allclose(
        np.exp(parameters.design_matrix(gradients) @ values), 2 * tensor.attenuation(tensors, gradients)
    )
    turned = np.r_[values[:2], parameters.traceless_rotation(OBLIQUE) @ values[2:]]
    np.testing.assert_allclose(parameters.to_tensors(turned, 1000), tensor.rotate(tensors, OBLIQUE), atol=1e-12)


def test_the_voxelwise_inverse_matches_torch():
    roots = torch.randn(50, 7, 9, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    matrices = roots @ roots.mT
    ours = invert_in_place(matrices.permute(1, 2, 0)[None].clone())[0].permute(2, 0, 1)
    torch.testing.assert_close(ours, torch.linalg.inv(matrices))


def test_the_data_steps_shortcut_gives_the_true_gradient():
    torch.manual_seed(0)
    design = torch.tensor(parameters.design_matrix(Gradients(*table(9))))[None]
    logs, prior = (torch.randn(1, count, 2, 1, 1, dtype=torch.float64) for count in (10, 7))
    expected, rho = prior.clone() * 0.1, torch.tensor(0.7, dtype=torch.float64)
    inputs = prior.requires_grad_(), rho.requires_grad_()
    assert torch.autograd.gradcheck(lambda near, pull: fit_near(logs, design, near, expected, pull), inputs)


@each_network
@pytest.mark.parametrize(
    ("gradients", "limit"), [(table(6), 0.9), (table(13, 3, 700), 0.9), (table(32, 1, 1400), 1.15)]
)
def test_shipped_weights_serve_any_table_without_flattening_fa(name, gradients, limit):
    """They beat WLLS on short tables. With 32 directions the lone b0's noise is most of either's FA error."""
    scan, mask = noisy(gradients)
    ours, plain = fit(scan, mask, load_weights(name).network), fit(scan, mask)
    assert np.abs(ours.fa[mask] - TRUE_FA).mean() < limit * np.abs(plain.fa[mask] - TRUE_FA).mean()
    assert ours.fa[mask].mean() == pytest.approx(TRUE_FA, rel=0.06)
    assert np.median(tensor.angle_between(ours.v1[mask], OBLIQUE[:, 0])) < 6
    assert np.median(ours.md[mask]) == pytest.approx(0.8e-3, rel=0.04)
    assert not ours.md[~mask].any()


@each_network
def test_tiles_leave_no_seams(name):
    scan, mask = noisy(shape=(70, 12, 12))
    measurement, network = measure(scan, np.arange(len(scan.gradients)), mask, CPU), load_weights(name).network
    with torch.no_grad():
        whole, pieces = (network(measurement, budget).stages[-1] for budget in (None, 8000))
    torch.testing.assert_close(pieces, whole, atol=2e-4, rtol=0)


@each_network
def test_neither_intensity_scale_nor_volume_order_matters(name):
    (scan, mask), network = noisy(), load_weights(name).network
    other = Scan(scan.data * 1e-6, scan.affine, scan.gradients).select(np.array([3, 1, 6, 0, 2, 5, 4]))
    np.testing.assert_allclose(fit(other, mask, network).fa, fit(scan, mask, network).fa, atol=2e-3)


@each_network
@pytest.mark.parametrize("size", ["shipped", "paper"])
def test_no_tensor_is_left_behind_on_the_cpu(name, size, monkeypatch):
    """The meta device stands in for a GPU, and the guard refuses mixed devices as CUDA does."""
    monkeypatch.setattr("dtidl_bids.estimators.dodti.DATA_TILES", 1)
    scan, mask = noisy(shape=(10, 10, 10))
    network, measurement = (
        NETWORKS[name](**NETWORKS[name].sizes[size]).to("meta"),
        measure(scan, np.arange(len(scan.gradients)), mask, torch.device("meta")),
    )
    with NoMixedDevices(), torch.no_grad():
        result = network(measurement, 600).stages[-1]
    assert (result.device.type, result.shape) == ("meta", (1, 7, 10, 10, 10))


class NoMixedDevices(torch.overrides.TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        leaves = torch.utils._pytree.tree_leaves([args, kwargs])
        devices = {leaf.device.type for leaf in leaves if isinstance(leaf, torch.Tensor) and leaf.ndim}
        assert len(devices) < 2, f"{function.__name__} mixes {devices}"
        return function(*args, **(kwargs or {}))


def test_the_device_guard_can_fail():
    with pytest.raises(AssertionError, match="mixes"), NoMixedDevices():
        torch.ones(2, 2, device="meta") @ torch.ones(2, 2)


@pytest.mark.gpu
@each_network
def test_cuda_agrees_with_the_cpu(name):
    (scan, mask), network = noisy(), load_weights(name).network
    np.testing.assert_allclose(
        fit(scan, mask, network, torch.device("cuda")).fa, fit(scan, mask, network).fa, atol=0.01
    )


def test_superdti_gives_md_from_three_directions_and_the_others_refuse():
    bvals, bvecs = np.array([0, 1000, 1000, 1000.0]), np.r_[np.zeros((1, 3)), np.eye(3)]
    scan, mask = noisy((bvals, bvecs))
    maps = dtidl_bids.fit_tensor(scan.data, bvals, bvecs, voxel_size=2, mask=mask, estimator="superdti")
    assert (maps.fa, maps.v1, maps.tensor) == (None, None, None)
    assert np.median(maps.md[mask]) == pytest.approx(0.8e-3, rel=0.04)
    with pytest.raises(dtidl_bids.DtidlError, match="6 independent"):
        dtidl_bids.fit_tensor(scan.data, bvals, bvecs, voxel_size=2, mask=mask)
