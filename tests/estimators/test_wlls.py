import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel

import dtidl_bids
from dtidl_bids.core.tensor import to_matrix
from tests.support import scans
from tests.support.datasets import ball, table


def fit(data, bvals, bvecs, mask):
    return dtidl_bids.fit_tensor(data, bvals, bvecs, voxel_size=3, mask=mask, estimator="wlls")


@pytest.mark.real
def test_a_real_scan_matches_dipy():
    scan = scans.load("philips_15dir").crop((slice(25, 55), slice(25, 55), slice(18, 26)))
    bvals, bvecs, mask = (
        scan.gradients.bvals,
        scan.gradients.bvecs,
        scan.data.min(axis=3) > 2e-3 * scan.data.max(axis=3),
    )
    ours = fit(scan.data, bvals, bvecs, mask)
    theirs = TensorModel(gradient_table(bvals, bvecs=bvecs), fit_method="WLS").fit(scan.data, mask=mask)
    assert mask.mean() > 0.99
    np.testing.assert_allclose(to_matrix(ours.tensor), theirs.quadratic_form, atol=2e-8)
    for name, tolerance in (("fa", 1e-4), ("md", 2e-8), ("ad", 2e-8), ("rd", 2e-8)):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=tolerance)


def test_tensors_are_positive_definite_even_from_noise_and_zeros():
    data = ball(*table(), snr=2)
    data[:3], data[3:6, ..., 2] = 0, -5
    maps = fit(data, *table(), np.ones(data.shape[:3]))
    assert np.linalg.eigvalsh(to_matrix(maps.tensor.astype(float))).min() > 0
    assert 0 <= maps.fa.min() <= maps.fa.max() <= 1


def test_high_shells_do_not_bias_the_tensor():
    bvals, bvecs = (np.concatenate(parts) for parts in zip(table(12), table(20, 0, 3000), strict=True))
    data = ball(bvals, bvecs)
    data[..., bvals == 3000] *= 3
    assert fit(data, bvals, bvecs, None).md[10, 11, 8] == pytest.approx(0.8e-3, rel=1e-4)
