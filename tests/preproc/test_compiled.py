"""The CPU's fused kernels against their twins in torch, which a GPU runs."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from dtidl_bids.compute import filters
from dtidl_bids.compute.device import CPU
from dtidl_bids.compute.rigid import rigid_matrix
from dtidl_bids.compute.splines import expand, spline_bases
from dtidl_bids.core.encoding import Encoding
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.core.scan import Scan
from dtidl_bids.preproc import motion, opposed, series, unring
from dtidl_bids.preproc.geometry import Pose
from tests.support import datasets

RNG = np.random.default_rng(0)
DATA = ndimage.gaussian_filter(RNG.random((20, 22, 16, 2), dtype=np.float32), (1, 1, 1, 0))
POSE = Pose(rigid_matrix(np.array([2, -1, 3, 0.05, 0.02, -0.04])), RNG.normal(0, 0.01, (3, 3)))


def both_ways(monkeypatch, module, work):
    compiled = work()
    monkeypatch.setattr(module, "compiled_serves", lambda *_: False)
    return compiled, work()


@pytest.fixture(params=[None, 300 * (DATA[..., 1] - 0.5)], ids=["no field", "field"])
def runs(request):
    encoding = Encoding(phase_axis=1, polarity=-1, readout_time=0.05)
    scan = Scan(DATA, datasets.grid(2, (20, 10, 30)), Gradients(np.zeros(2), np.zeros((2, 3))), encoding)
    return series.Series.of([scan], request.param), scan


def test_placing_and_resampling(monkeypatch, runs):
    (whole, scan), box = runs, np.s_[3:15, 2:20, 5:16]

    def work():
        resampled, in_view = series.resample(whole, [POSE] * 2, scan)
        return whole.preview([1], [POSE] * 2), resampled.data, in_view

    np.testing.assert_allclose(whole.within(box).preview([1], [POSE] * 2)[0], work()[0][0][box], atol=1e-5)
    for compiled, plain in zip(*both_ways(monkeypatch, series, work), strict=True):
        np.testing.assert_allclose(compiled, plain, atol=1e-4)


def test_observing(monkeypatch, runs):
    whole = runs[0]
    points = whole.space.draw_points(DATA[..., 0] > 0, 500, RNG, CPU)
    arguments = whole, 0, whole.volumes[0], POSE, points, whole.fields_at(points)[0]
    compiled, plain = both_ways(monkeypatch, motion, lambda: motion._observe(*arguments))
    np.testing.assert_allclose(compiled, plain, atol=1e-4)
    assert 0 < plain[4].mean() < 1


def test_unringing(monkeypatch):
    compiled, plain = both_ways(monkeypatch, unring, lambda: unring.unring(DATA))
    # Rounding can tip a tie between two shifts.
    assert np.quantile(np.abs(compiled - plain), 0.99) < 1e-5 < np.abs(plain - DATA).mean()


@pytest.mark.parametrize("sigma", [0.8, (2.5, 0, 1.2)])
def test_blurring(monkeypatch, sigma):
    monkeypatch.setattr(filters, "MIN_COMPILED_VOXELS", 0)
    volumes = torch.rand(2, 9, 20, 3)
    np.testing.assert_allclose(*both_ways(monkeypatch, filters, lambda: filters.gaussian(volumes, sigma)), atol=1e-5)


def test_roughness_on_the_coefficients_is_that_of_the_field():
    start, spacing = torch.as_tensor(DATA[..., 0]), np.array([2.0, 3.0, 2.5])
    bases = spline_bases(start.shape, np.full(3, 4.0), CPU)
    coefficients = (0.1 * torch.randn([basis.shape[1] for basis in bases])).requires_grad_()
    quick = opposed._Roughness(start, bases, spacing)(coefficients)
    plain = opposed._roughness(start + expand(coefficients, bases), spacing)
    assert quick.item() == pytest.approx(plain.item(), rel=1e-3)
    np.testing.assert_allclose(*(torch.autograd.grad(cost, coefficients)[0] for cost in (quick, plain)), atol=0.01)
