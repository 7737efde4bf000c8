import numpy as np
import pytest

from dtidl_bids.engine.store import load_result, save_result

LARGE = np.random.default_rng(0).random((40, 50, 60, 10), dtype=np.float32)


@pytest.mark.parametrize("array", [LARGE, np.moveaxis(LARGE, 0, 3), LARGE[::-1, :, 1:], LARGE[0]])
def test_an_array_comes_back_as_it_lay_in_memory_and_changing_it_leaves_the_file(tmp_path, array):
    save_result(tmp_path, {"data": array})
    found = load_result(tmp_path)["data"]
    assert np.argsort(found.strides).tolist() == np.argsort(np.abs(array.strides)).tolist()
    found *= 2
    np.testing.assert_array_equal(load_result(tmp_path)["data"], array)
