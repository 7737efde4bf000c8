from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy import ndimage

import dtidl_bids
from dtidl_bids.core import tensor
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.core.scan import Scan
from dtidl_bids.estimators import parameters
from dtidl_bids.estimators.dodti import fit_near, invert_in_place
from dtidl_bids.estimators.fit import fit, measure
from dtidl_bids.estimators.weights import NETWORKS, load_weights
from dtidl_bids.preproc.mask import brain_mask
from dtidl_bids.training import evaluation
from dtidl_bids.training.study import Study
from tests.support import scans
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
    turned = np.r_[values[:2], tensor.traceless_rotation(OBLIQUE) @ values[2:]]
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


@pytest.fixture(scope="module")
def study():
    """Six directions of a slab of a head that no network was trained on."""
    scan = scans.load("sherbrooke").crop(np.s_[30:64, 30:100, 36:52])
    volumes, mask = evaluation.split(scan.gradients, 6, 0), brain_mask(scan)
    found = Study.of(evaluation.Judge.of(scan, mask, volumes))
    short = scan.select(volumes.short)
    trials = found.trials(short, 0)

    def scores(estimator):
        maps = estimator(short, mask)
        return found.judge.scores(maps) | {"worth": found.worth(maps)} | trials.scores(estimator, mask, maps)

    return scores


def faults(found):
    sound = {
        "worth": found["worth"] > 10,
        "bias": abs(found["fa_wm_bias"]) < 0.07,
        "diffuse change": found["diffuse_fa_kept"] > 0.8,
        "lesions": found["focal_fa_kept"] > 0.55 and found["focal_md_kept"] > 0.8,
        "noise": abs(found["noise_shift_wm_fa"]) < 0.025 and abs(found["noise_shift_gm_fa"]) < 0.1,
    }
    return {name for name, holds in sound.items() if not holds}


@pytest.mark.real
@pytest.mark.xdist_group("study")
@each_network
def test_on_a_real_head_shipped_weights_keep_changes_and_lesions_and_make_none(study, name):
    found = study(partial(fit, network=load_weights(name).network))
    assert not faults(found), found


@pytest.mark.real
@pytest.mark.xdist_group("study")
def test_wlls_and_a_blur_fail_that(study):
    def blurred(sigma):
        return lambda scan, mask: fit(replace(scan, data=ndimage.gaussian_filter(scan.data, (sigma,) * 3 + (0,))), mask)

    assert faults(study(fit)) >= {"worth", "noise"}
    assert faults(study(blurred(0.8))) & faults(study(blurred(3))) >= {"bias", "lesions"}


@each_network
def test_the_headers_voxel_size_changes_nothing(name):
    (scan, mask), network = noisy(shape=(12, 12, 10)), load_weights(name).network
    np.testing.assert_array_equal(*(fit(replace(scan, affine=grid(size)), mask, network).fa for size in (1.3, 3.5)))
