"""Real runs, spoilt as converters and scripts spoil them."""

import re
from dataclasses import replace

import numpy as np
import pytest

from dtidl_bids.base.errors import DataError
from dtidl_bids.core.gradients import Gradients, join
from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.series import describe
from dtidl_bids.preproc.consistency import check_volumes
from dtidl_bids.preproc.stored_values import check_values
from dtidl_bids.stages.reading import read
from tests.support import heads, real, scans

pytestmark = pytest.mark.real
SIX = np.array([0, 1, 2, 3, 6, 9, 12])


def volumes(scan):
    return check_volumes(scan, np.arange(len(scan.gradients)))


def values(scan, **scaling):
    return check_values(scan, np.arange(len(scan.gradients)), **scaling)


def with_b0(scan, volume):
    table = join([scan.gradients, Gradients(np.zeros(1), np.zeros((1, 3)))])
    return replace(scan, data=np.concatenate([scan.data, volume[..., None]], axis=3), gradients=table)


def scaled(scan, factors):
    return replace(scan, data=scan.data * np.float32(factors))


def test_no_sound_run_draws_a_word():
    paths = sorted(real.DATA.glob("*/sub-01/dwi/*_dwi.nii.gz"))
    assert len(paths) > 15
    for path in paths:
        if path.parts[-4] not in ("philips_anatomy", "philips_realigned", "sherbrooke"):
            image = describe(Dataset(path.parents[2]), path, 50)
            found = read(image)
            assert not image.notes + image.doubts + found.notes + found.doubts, path


@pytest.mark.parametrize("kept", [np.arange(17), SIX])
def test_a_trace_image_listed_as_b0_is_left_out(kept):
    scan = heads.small().select(kept)
    found = volumes(with_b0(scan, np.exp(np.log(scan.data[..., 1:].clip(1)).mean(axis=3))))
    np.testing.assert_array_equal(found.scan.data, scan.data)
    assert f"volume {len(kept)} " in found.notes[0]
    assert not found.doubts


def test_a_weighted_volume_or_an_adc_map_listed_as_b0_is_doubted():
    scan = heads.small()
    found = volumes(with_b0(scan.select(np.arange(16)), scan.data[..., 16]))
    assert len(found.scan.gradients) == 16
    assert "volume 16 (counting from 0) is listed as b0, but looks weighted" in found.doubts[0]
    adc = np.log(scan.mean_b0().clip(1) / scan.mean_weighted().clip(1)).clip(0)
    for factor in (0.3, 3):
        assert "17" in volumes(with_b0(scan, adc * factor * scan.data.max() / 4)).doubts[0]


@pytest.mark.parametrize("kept", [np.arange(17), SIX])
@pytest.mark.parametrize("turn", [-1, 1])
def test_a_table_out_of_step_is_refused_with_the_volume_that_is_the_b0(kept, turn):
    scan = heads.small().select(kept)
    with pytest.raises(DataError, match=rf"lists volume 0 .* while volume {turn % len(kept)} "):
        volumes(replace(scan, data=np.roll(scan.data, turn, axis=3)))


def test_a_b0_listed_as_weighted_is_refused():
    data = heads.small().data.copy()
    data[..., 9] = data[..., 0] * 0.98
    with pytest.raises(DataError, match=r"volume 9 .* looks like a b0"):
        volumes(replace(heads.small(), data=data))


@pytest.mark.parametrize("gain", [0.35, 0.85, 1.2, 3.0])
def test_a_step_of_gain_that_the_b0_volumes_measure_is_undone(gain):
    scan = heads.small().select(np.r_[0:9, 0, 9:17])
    found = volumes(scaled(scan, np.repeat([1, gain], 9)))
    np.testing.assert_allclose(found.scan.data, scan.data, rtol=0.02)
    assert "at volume 9 " in found.notes[0]
    assert not found.doubts


@pytest.mark.parametrize(
    ("factors", "words"),
    [(np.repeat([1, 1.25], [9, 8]), "gain changes .* volume 9 "), (np.where(np.arange(17) == 5, 1.5, 1), "volume 5 ")],
)
def test_a_gain_that_nothing_measures_is_doubted_and_left(factors, words):
    scan = scaled(heads.small(), factors)
    found = volumes(scan)
    assert found.scan is scan
    assert re.search(words, found.doubts[0])


def test_b0_volumes_that_disagree_are_doubted():
    assert "17" in volumes(with_b0(heads.small(), heads.small().data[..., 0] * 1.2)).doubts[0]


def test_shuffled_vectors_are_doubted():
    scan = heads.small()
    order = np.r_[0, 1 + np.random.default_rng(0).permutation(16)]
    assert "another order" in volumes(replace(scan, gradients=scan.gradients[order])).doubts[0]


@pytest.mark.parametrize("listed", [{1000: 2000, 2000: 1000}, {2000: 1000}])
def test_shells_with_the_wrong_b_values_are_told(listed):
    scan = scans.load("multishell")
    bvals = np.array([listed.get(round(b, -3), b) for b in scan.gradients.bvals], dtype=float)
    assert ".bval" in " ".join(volumes(replace(scan, gradients=replace(scan.gradients, bvals=bvals))).doubts)


def beyond(limit, percentile):
    scan = heads.small()
    return np.round(scan.data * limit / np.percentile(scan.data[..., 0], percentile))


@pytest.mark.parametrize("slope", [1.0, 0.37])
def test_values_that_wrapped_to_negative_are_restored(slope):
    true = beyond(32767, 98.5).clip(0, 65535)
    found = values(replace(heads.small(), data=true.astype(np.uint16).view(np.int16) * np.float32(slope)), slope=slope)
    np.testing.assert_allclose(found.scan.data, true * slope, atol=0.01)
    assert "wrapped to negative ones in volumes 0, " in found.notes[0]


@pytest.mark.parametrize(
    ("spoil", "scaling", "words"),
    [
        (lambda data: data % 4096, {}, "wrapped"),
        (lambda data: data.clip(0, 4095), {}, "clipped at 4095"),
        (lambda data: data - 1000, {}, "negative"),
        (lambda data: data + 500, {"intercept": 500}, "scl_inter"),
    ],
)
def test_values_that_cannot_be_restored_are_doubted(spoil, scaling, words):
    assert words in " ".join(values(replace(heads.small(), data=spoil(beyond(4095, 99))), **scaling).doubts)
