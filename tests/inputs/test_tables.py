import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.tables import read_table
from tests.support.datasets import table

BVALS, BVECS = table(6)


def read(folder, bval=None, bvec=None):
    paths = folder / "x.bval", folder / "x.bvec"
    for path, content, clean in zip(paths, (bval, bvec), (BVALS[None], BVECS.T), strict=True):
        np.savetxt(path, clean) if content is None else path.write_bytes(content)
    return read_table(Dataset(folder), *paths, 7, 50)


@settings(derandomize=True, deadline=None, database=None)
@given(
    columns=st.booleans(),
    separator=st.sampled_from([" ", "\t", ",", ", ", ";", "   "]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n", " \n"]),
    encoding=st.sampled_from(["ascii", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    form=st.sampled_from(["{:.6f}", "{:+.6e}", '"{:.6f}"']),
    length=st.sampled_from([1, 0.5, 1000]),
)
def test_a_table_reads_the_same_however_it_was_saved(
    tmp_path_factory, columns, separator, line_end, encoding, form, length
):
    def saved(rows):
        lines = (separator.join(map(form.format, row)) + line_end for row in (rows.T if columns else rows))
        return "".join(lines).encode(encoding)

    found = read(tmp_path_factory.mktemp("table"), saved(BVALS[None]), saved(BVECS.T * length))
    np.testing.assert_allclose(found.bvals, BVALS)
    np.testing.assert_allclose(found.bvecs, BVECS, atol=1e-5)


def test_decimal_commas_are_read(tmp_path):
    text = "\n".join(";".join(f"{value:.6f}".replace(".", ",") for value in row) for row in BVECS.T)
    np.testing.assert_allclose(read(tmp_path, bvec=text.encode()).bvecs, BVECS, atol=1e-5)


def test_a_small_b_with_no_direction_is_a_b0(tmp_path):
    found = read(tmp_path, bval=b"1.29" + b" 1000" * 6)
    assert found.is_b0.tolist() == [True] + [False] * 6
    assert not found.bvecs[0].any()


@pytest.mark.parametrize(
    ("files", "complaint"),
    [
        ({"bval": b"0 1000 1000"}, r"x\.bval.*3 b-values.*7 volumes"),
        ({"bval": b"0 1000 abc"}, r"x\.bval.*line 1.*'abc'"),
        ({"bval": b"0 -5 1000 1000 1000 1000 1000"}, r"x\.bval.*negative"),
        ({"bval": b"0 1 1 1 1 1 1"}, r"x\.bval.*s/mm"),
        ({"bval": b""}, r"x\.bval.*empty"),
        ({"bvec": b"0 1\n0 0\n0 0"}, r"x\.bvec.*3 x 2"),
        ({"bvec": b"0 1\n0"}, r"x\.bvec.*line 2"),
        ({"bvec": b"inf 0 0"}, r"x\.bvec.*'inf'"),
        ({"bval": b"0 nan 1000 1000 1000 1000 1000"}, r"x\.bval.*volume 1 "),
        ({"bvec": b"0 0 0\n1 0 0\n0 1 0\n0 0 1\n1 1 0\n1 0 1\n0 1 1"}, r"x\.bvec.*differ in length"),
    ],
)
def test_a_bad_table_is_refused_by_name_and_cause(tmp_path, files, complaint):
    with pytest.raises(BadFileError, match=complaint):
        read(tmp_path, **files)
