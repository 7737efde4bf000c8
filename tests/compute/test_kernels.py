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
def test_interpolation_matches_scipy(kernel, order):
    expected = ndimage.map_coordinates(VOLUME, POINTS.T, order=order, mode="mirror")
    np.testing.assert_allclose(kernel(torch.tensor(VOLUME), torch.tensor(POINTS)), expected, atol=5e-5)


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
