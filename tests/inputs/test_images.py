import gzip
import io

import nibabel as nib
import numpy as np
import pytest
import torch

from dtidl_bids.base.errors import BadFileError, MissingFileError
from dtidl_bids.derivatives.images import gzip_writer, write_image
from dtidl_bids.inputs.images import read_header, read_image
from tests.support.datasets import grid

DATA = np.random.default_rng(0).uniform(0, 900, (9, 10, 11, 3)).astype(np.float32)


@pytest.mark.parametrize("name", ["x.nii", "x.nii.gz"])
def test_scaled_integers_with_only_a_qform_are_read(tmp_path, name):
    image = nib.Nifti1Image(DATA, None, dtype=np.int16)
    image.set_qform(grid(degrees=(5, 0, 10)), code=1)
    image.to_filename(tmp_path / name)
    data, affine = read_image(tmp_path / name)
    np.testing.assert_allclose(data, DATA, atol=0.02)
    np.testing.assert_allclose(affine, grid(degrees=(5, 0, 10)), atol=1e-4)


def test_a_written_image_is_plain_gzip_and_the_same_under_any_name(tmp_path):
    first, second, plain = (write_image(tmp_path / name, DATA, grid()) for name in ("a.nii.gz", "b.nii.gz", "c.nii"))
    assert first.read_bytes() == second.read_bytes()
    assert gzip.decompress(first.read_bytes()) == plain.read_bytes()
    np.testing.assert_array_equal(nib.load(first).dataobj, DATA)


def test_the_packed_bytes_do_not_depend_on_where_in_memory_the_packer_lies():
    content, packed, spacers = nib.Nifti1Image(DATA[..., 0], grid()).to_bytes(), set(), []
    for _ in range(20_000):
        # Never touched, so it takes addresses and no memory.
        spacers.append(np.empty(1 << 16, np.uint8))
        with gzip_writer(file := io.BytesIO()) as stream:
            stream.write(content)
        packed.add(file.getvalue())
    assert [gzip.decompress(variant) for variant in packed] == [content]


def test_each_chosen_volume_lands_in_its_place_though_threads_share_the_file(tmp_path):
    series, chosen = np.random.default_rng(1).random((20, 21, 22, 200), np.float32), range(1, 200, 3)
    path = write_image(tmp_path / "x.nii.gz", series, grid())
    threads = torch.get_num_threads()
    torch.set_num_threads(4)
    try:
        np.testing.assert_array_equal(read_image(path, chosen)[0], series[..., chosen])
    finally:
        torch.set_num_threads(threads)


def test_values_that_are_not_finite_become_zero(tmp_path):
    nib.Nifti1Image(np.where(DATA > 800, np.nan, DATA), grid()).to_filename(tmp_path / "x.nii")
    np.testing.assert_array_equal(read_image(tmp_path / "x.nii")[0], np.where(DATA > 800, 0, DATA))


def flip_a_bit(content):
    return content[:2000] + bytes([content[2000] ^ 1]) + content[2001:]


@pytest.mark.parametrize("name", ["x.nii", "x.nii.gz"])
@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b[:60], lambda b: b"not an image" * 50])
@pytest.mark.parametrize("read", [read_header, read_image])
def test_a_damaged_image_is_refused_by_name(tmp_path, name, damage, read):
    path = tmp_path / name
    nib.Nifti1Image(DATA, grid()).to_filename(path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(BadFileError, match=name):
        read(path)


def test_one_wrong_bit_in_a_compressed_image_is_noticed(tmp_path):
    path = tmp_path / "x.nii.gz"
    path.write_bytes(flip_a_bit(gzip.compress(nib.Nifti1Image(DATA, grid()).to_bytes(), compresslevel=0)))
    with pytest.raises(BadFileError, match="damaged"):
        read_image(path)


def test_a_header_that_claims_too_much_is_refused_unread(tmp_path):
    header = nib.Nifti1Image(DATA, grid()).header
    header.set_data_shape((30000, 30000, 30000, 7))
    (tmp_path / "x.nii").write_bytes(header.binaryblock + bytes(100))
    with pytest.raises(BadFileError, match="limit"):
        read_header(tmp_path / "x.nii")


def test_an_image_with_no_orientation_is_refused(tmp_path):
    nib.Nifti1Image(DATA, None).to_filename(tmp_path / "x.nii")
    with pytest.raises(BadFileError, match="left cannot be told from right"):
        read_header(tmp_path / "x.nii")


def test_an_unfetched_link_says_how_to_fetch_it(tmp_path):
    (tmp_path / "x.nii").symlink_to(tmp_path / "annex" / "absent")
    with pytest.raises(MissingFileError, match="datalad get"):
        read_header(tmp_path / "x.nii")
