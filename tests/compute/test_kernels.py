"""Interpolation, filters and tiling, against scipy."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from dtidl_bids.base.errors import OutputError, UsageError
from dtidl_bids.base.files import atomic
from dtidl_bids.compute import filters, sampling
from dtidl_bids.compute.device import resolve_device
from dtidl_bids.compute.tiling import tiled

VOLUME = np.random.default_rng(0).standard_normal((13, 16, 11)).astype(np.float32)
POINTS = np.random.default_rng(1).uniform(0, np.array(VOLUME.shape) - 1, (500, 3)).astype(np.float32)


@pytest.mark.parametrize(("kernel", "order"), [(sampling.linear, 1), (sampling.cubic, 3)])
@pytest.mark.parametrize("compiled", [True, False])
def test_interpolation_matches_scipy(kernel, order, compiled, monkeypatch):
    monkeypatch.setattr(sampling, "compiled_serves", lambda *tensors: compiled)
    expected = ndimage.map_coordinates(VOLUME, POINTS.T, order=order, mode="mirror")
    np.testing.assert_allclose(kernel(torch.tensor(VOLUME), torch.tensor(POINTS)), expected, atol=5e-5)


@pytest.mark.parametrize("shape", [(2, 13, 16, 11), (2, 13, 16, 1)])
def test_the_compiled_kernels_agree_with_torch_in_value_and_gradient_beyond_the_faces_too(shape, monkeypatch):
    rng, found = np.random.default_rng(2), []
    volumes, pull = (torch.tensor(rng.standard_normal(size, dtype=np.float32)) for size in (shape, (2, 20, 25)))
    for compiled in (True, False):
        monkeypatch.setattr(sampling, "compiled_serves", lambda *tensors, compiled=compiled: compiled)
        points = torch.tensor(POINTS.reshape(20, 25, 3) * 1.6 - 3, requires_grad=True)
        (values := sampling.linear(volumes, points)).backward(pull)
        found.append((values.detach(), points.grad, sampling.cubic(volumes[0], points.detach())))
    torch.testing.assert_close(*found, atol=1e-4, rtol=0)


def test_a_point_that_is_not_finite_reads_no_memory_outside_the_volume():
    points = torch.tensor([[np.nan] * 3, [np.inf] * 3, [-np.inf] * 3])
    for kernel in (sampling.linear, sampling.cubic):
        np.testing.assert_allclose(kernel(torch.tensor(VOLUME), points), VOLUME.flat[[0, -1, 0]], atol=5e-5)


def test_cubic_interpolation_returns_the_samples():
    points = sampling.grid_points(VOLUME.shape, torch.device("cpu"))
    np.testing.assert_allclose(sampling.cubic(torch.tensor(VOLUME), points), VOLUME, atol=5e-5)


def test_gaussian_matches_scipy():
    blur = {"sigma": (1.0, 0.6, 1.5), "truncate": 3.0, "mode": "constant"}
    expected = ndimage.gaussian_filter(VOLUME, **blur) / ndimage.gaussian_filter(np.ones_like(VOLUME), **blur)
    np.testing.assert_allclose(filters.gaussian(torch.tensor(VOLUME), blur["sigma"]), expected, atol=1e-5)


@pytest.mark.parametrize(("halo", "seamless"), [(3, True), (1, False)])
def test_tiles_have_no_seams_when_the_halo_covers_the_reach(halo, seamless):
    volume = torch.tensor(VOLUME)
    pieces = tiled(lambda part: filters.gaussian(part, 1.0), [volume], halo, max_voxels=1200)
    assert torch.allclose(pieces, filters.gaussian(volume, 1.0), atol=1e-6) == seamless


@pytest.mark.parametrize("name", ["cuda:99", "gpu", "cuda:x"])
def test_a_device_that_is_not_there_is_an_error(name):
    with pytest.raises(UsageError, match=name):
        resolve_device(name)


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    path = tmp_path / "result.txt"
    path.write_text("old")
    with pytest.raises(OutputError, match=r"result\.txt.*No space"), atomic(path) as draft:
        draft.write_text("half")
        raise OSError(28, "No space left on device")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
