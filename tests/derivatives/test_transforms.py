"""SimpleITK is the referee of what the files mean."""

import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from dtidl_bids.core.frames import grid_in_mm
from dtidl_bids.derivatives.transforms import write_rigid, write_warps
from dtidl_bids.registration.nonlinear import Warp
from dtidl_bids.tracts.profiles import sample
from tests.support import anatomy, datasets

SHAPE = (20, 24, 18)


@pytest.mark.parametrize("handedness", [1, -1])
def test_itk_resamples_through_each_file_as_the_product_does(tmp_path, handedness):
    rng, mirror = np.random.default_rng(0), from_matvec(np.diag([handedness, 1, 1]))
    even = datasets.grid(3, (20, -10, 30)) @ mirror
    own = even @ np.diag([1, 0.9, 1.2, 1])
    rigid = anatomy.far_off(apply_affine(own, [10, 12, 9]), 1)
    theirs = rigid @ even @ from_matvec(datasets.cosines(datasets.grid(1, (8, 5, -6))) * 0.7, [16, 4, 4])
    displacement = 30 * ndimage.gaussian_filter(rng.normal(size=(3, *SHAPE)), (0, 4, 4, 4))
    forward = Warp(rigid @ np.diag([1.05, 0.95, 1.02, 1]), displacement, own)
    backward = Warp.identity(SHAPE, theirs).then_back(forward)
    write_rigid(tmp_path, "sub-01", "T1w", rigid, {})
    write_warps(tmp_path, "sub-01", "MNI", forward, backward, {})

    image = ndimage.gaussian_filter(rng.normal(size=SHAPE), 1.5)
    grids = {"dwiref": own, "T1w": theirs, "MNI": theirs}
    files = {name: anatomy.write_volume(tmp_path / f"{name}.nii", image, affine) for name, affine in grids.items()}
    for start, end, ending, carry in (
        ("T1w", "dwiref", "txt", lambda points: apply_affine(rigid, points)),
        ("dwiref", "T1w", "txt", lambda points: apply_affine(np.linalg.inv(rigid), points)),
        ("MNI", "dwiref", "h5", forward.forward),
        ("dwiref", "MNI", "h5", forward.backward),
    ):
        points = carry(grid_in_mm(SHAPE, grids[end]))
        voxels = apply_affine(np.linalg.inv(grids[start]), points)
        seen = ((voxels > 0) & (voxels < np.array(SHAPE) - 1)).all(axis=-1)
        transform = tmp_path / f"sub-01_from-{start}_to-{end}_mode-image_xfm.{ending}"
        found = anatomy.by_itk(files[start], transform, files[end])
        assert seen.sum() > 1000
        expected = sample(image, np.ones(SHAPE, dtype=bool), grids[start], points)
        np.testing.assert_allclose(found[seen], expected[seen], atol=1e-3 * image.std())
