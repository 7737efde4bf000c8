import nibabel as nib
import numpy as np
import pytest

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.series import describe
from tests.support.datasets import ball, grid, sibling, table, write_series

SHEARED = grid() @ [[1, 0.2, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]


def described(bids, qform=None, sform=None, shape=None, unit="mm", dim_info=None, sidecar=None):
    path, data = write_series(bids, sidecar=sidecar), ball(*table())
    image = nib.Nifti1Image(data.reshape(shape or data.shape), None)
    image.set_qform(grid() if qform is None else qform, 1)
    image.set_sform(grid() if sform is None else sform, 1)
    image.header.set_xyzt_units(unit)
    image.header.set_dim_info(*dim_info or ())
    image.to_filename(path)
    return describe(Dataset(bids), path, 50)


def in_units_of(millimetres):
    return dict.fromkeys(("qform", "sform"), np.diag([1 / millimetres] * 3 + [1]) @ grid())


@pytest.mark.parametrize(
    ("header", "note"),
    [
        ({"shape": (20, 22, 16, 1, 7)}, ""),
        (in_units_of(1000) | {"unit": "meter"}, "unit is metres; the results are in mm"),
        (in_units_of(0.001) | {"unit": "micron"}, "unit is micrometres; the results are in mm"),
        ({"unit": "meter"}, "can only be mm"),
        ({"qform": grid(degrees=(0, 0, 10))}, "differ by 10 degrees"),
    ],
)
def test_a_header_whose_meaning_is_clear_gives_the_same_scan(bids, header, note):
    image = described(bids, **header)
    np.testing.assert_allclose(image.load().affine, grid(), atol=1e-3)
    np.testing.assert_array_equal(image.load().data, ball(*table()))
    assert (note in "".join(image.notes), bool(image.notes), image.doubts) == (True, bool(note), ())


@pytest.mark.parametrize(
    ("header", "doubt"),
    [
        ({"qform": grid(2.0)}, "2 x 2 x 2 by pixdim and 4 x 4 x 4 by the sform"),
        ({"qform": grid(degrees=(0, 0, 180))}, "differ by 180 degrees"),
        ({"sform": SHEARED}, "sheared by 11 degrees"),
        ({"dim_info": (1, 0, 2), "sidecar": {"PhaseEncodingDirection": "j"}}, "phase axis is i by the header"),
    ],
)
def test_a_header_at_odds_with_itself_is_doubted(bids, header, doubt):
    assert doubt in " ".join(described(bids, **header).doubts)


@pytest.mark.parametrize(
    ("header", "cause"), [({"qform": grid() * [-1, 1, 1, 1]}, "mirror each other"), (in_units_of(1000), "0.004 mm")]
)
def test_one_that_leaves_the_meaning_open_is_refused(bids, header, cause):
    with pytest.raises(BadFileError, match=rf"sub-01_dwi\.nii\.gz.*{cause}"):
        described(bids, **header)


@pytest.mark.parametrize("factor", [1e-3, 100, 1e6])
def test_b_values_in_other_units_are_refused(bids, factor):
    path = write_series(bids)
    np.savetxt(sibling(path, ".bval"), table()[0][None] * factor)
    with pytest.raises(BadFileError, match=r"\.bval.*s/mm\^2"):
        describe(Dataset(bids), path, 50)


@pytest.mark.parametrize("word", ["nan", "NaN", "-nan"])
def test_a_b0_may_have_nan_for_its_vector_and_a_weighted_volume_may_not(bids, word):
    path = write_series(bids)
    right, rows = describe(Dataset(bids), path, 50).gradients, sibling(path, ".bvec").read_text().splitlines()
    sibling(path, ".bvec").write_text("\n".join(f"{word} {row.partition(' ')[2]}" for row in rows))
    np.testing.assert_array_equal(describe(Dataset(bids), path, 50).gradients.bvecs, right.bvecs)
    sibling(path, ".bvec").write_text("\n".join([*rows[:2], f"{rows[2].rpartition(' ')[0]} {word}"]))
    with pytest.raises(BadFileError, match=r"\.bvec.*not finite"):
        describe(Dataset(bids), path, 50)
