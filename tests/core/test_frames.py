import itertools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from nibabel import aff2axcodes
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from dtidl_bids.core.frames import Reorientation, array_to_scanner, file_to_array
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.derivatives.images import write_table
from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.tables import read_table
from tests.support.datasets import file_axes, table

SHAPE = (3, 4, 5)
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=200)


def triple(low, high):
    return st.tuples(*[st.floats(low, high)] * 3)


@st.composite
def affines(draw):
    """Any voxel order, handedness, voxel size and tilt."""
    order = np.eye(3)[list(draw(st.sampled_from(list(itertools.permutations(range(3))))))]
    signs = draw(st.tuples(*[st.sampled_from([-1, 1])] * 3))
    tilt = Rotation.from_rotvec(draw(triple(-3, 3))).as_matrix()
    return from_matvec(tilt @ order * signs * draw(triple(0.5, 6)), draw(triple(-200, 200)))


@seeded
@given(affines())
def test_turning_an_image_to_las_leaves_every_voxel_where_it_was(affine):
    turn, points = Reorientation.to_las(affine), apply_affine(affine, np.moveaxis(np.indices(SHAPE), 0, -1))
    stored = turn.affine(affine, SHAPE)
    moved = apply_affine(stored, np.moveaxis(np.indices(turn.shape(SHAPE)), 0, -1))
    np.testing.assert_allclose(moved, turn.data(points), atol=1e-9)
    assert aff2axcodes(stored) == ("L", "A", "S")


@seeded
@given(affines())
def test_a_files_vectors_and_axes_point_the_same_way_in_the_scanner_after_it(affine):
    turn = Reorientation.to_las(affine)
    to_scanner = array_to_scanner(turn.affine(affine, SHAPE))
    np.testing.assert_allclose(to_scanner @ turn.matrix @ file_to_array(affine), file_axes(affine), atol=1e-9)
    for axis in range(3):
        place, sign = turn.axis(axis)
        np.testing.assert_allclose(sign * to_scanner[:, place], array_to_scanner(affine)[:, axis], atol=1e-9)


@seeded
@given(affine=affines())
def test_a_written_table_reads_back_as_it_was(tmp_path_factory, affine):
    path, gradients = tmp_path_factory.mktemp("table") / "x.bvec", Gradients(*table(9))
    write_table(path, gradients, affine)
    found = read_table(Dataset(path.parent), path.with_suffix(".bval"), path, 10, 50).bvecs @ file_axes(affine).T
    np.testing.assert_allclose(found, gradients.bvecs @ array_to_scanner(affine).T, atol=1e-7)
