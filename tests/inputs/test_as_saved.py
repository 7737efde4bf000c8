"""Datasets as scanners, converters and people really leave them give the maps of a clean one."""

import gzip
import json
import re

import nibabel as nib
import numpy as np
import pytest

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.cli import app
from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.series import describe
from tests.support import datasets, real, sparing
from tests.support.datasets import ball, grid, sibling, table, write_image, write_series

pytestmark = pytest.mark.validated
QUICK = "--skip-preprocessing --estimator wlls"
BVALS, BVECS = table(12)
DATA = ball(BVALS, BVECS, snr=40).round()
TRACE = np.exp(np.log(DATA[..., 1:].clip(1)).mean(axis=3, keepdims=True))
SIDECAR = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05, "RepetitionTime": 4.0, "InstitutionName": "Köln"}
RIGHT_WAY, WRONG_WAY = ({"PhaseEncodingDirection": way, "TotalReadoutTime": 0.05} for way in ("j", "j-"))


def clean(root, name="sub-01_dwi", bvals=BVALS, bvecs=BVECS, data=DATA):
    return write_series(root, name, (bvals, bvecs), data, sidecar=SIDECAR)


def resave(path, change, to=None):
    image = nib.load(path)
    image = nib.Nifti1Image(image.get_fdata(dtype=np.float32), image.affine)
    path.unlink()
    (change(image) or image).to_filename(to or path)


def tables_in_columns_from_a_spreadsheet(root):
    path = clean(root)
    for file in (sibling(path, ".bval"), sibling(path, ".bvec")):
        rows = np.loadtxt(file, ndmin=2).T
        file.write_text("".join(";".join(map(str, row)) + "\r\n" for row in rows) + ";;\r\n", "utf-16")


def long_vectors(root):
    clean(root, bvecs=BVECS * 1.414)


def b0_in_the_middle(root):
    clean(root, bvals=np.roll(BVALS, 5), bvecs=np.roll(BVECS, 5, axis=0), data=np.roll(DATA, 5, axis=3))


def b0_written_as_5(root):
    clean(root, bvals=np.r_[5, BVALS[1:]])


def b0_written_as_a_fraction(root):
    clean(root, bvals=np.r_[1.29, BVALS[1:]])


def b0_written_with_its_shells_b_value(root):
    clean(root, bvals=np.full(13, 1000))


def trace_image_appended(root):
    clean(root, bvals=np.r_[BVALS, 1000], bvecs=np.r_[BVECS, [[0, 0, 0]]], data=np.concatenate([DATA, TRACE], 3))


def uncompressed_scaled_integers(root):
    def scale(image):
        scaled = nib.Nifti1Image(((DATA - 100) * 2).astype(np.int16), image.affine)
        scaled.header.set_slope_inter(0.5, 100)
        return scaled

    path = clean(root)
    resave(path, scale, path.with_suffix(""))


def compressed_in_blocks(root):
    content = gzip.decompress((path := clean(root)).read_bytes())
    path.write_bytes(gzip.compress(content[:60000]) + gzip.compress(content[60000:]))


def nans_in_the_background(root):
    data = DATA.copy()
    data[0, 0] = np.nan
    data[-1, -1, :, 3] = np.inf
    clean(root, data=data)


def only_a_qform(root):
    def drop_sform(image):
        image.set_qform(grid(), 1)
        image.set_sform(None, 0)

    resave(clean(root), drop_sform)


def only_an_sform(root):
    resave(clean(root), lambda image: image.set_qform(None, 0))


def read_only_links_into_an_annex(root):
    (annex := root / ".git" / "annex").mkdir(parents=True)
    for number, path in enumerate(sorted(clean(root).parent.iterdir())):
        path.symlink_to(path.rename(annex / f"MD5E-{number}"))
        path.chmod(0o444)


def a_linked_subject_folder(root):
    clean(root)
    (root / "sub-01").symlink_to((root / "sub-01").rename(root.parent / "elsewhere"))


def scanner_maps_and_phase_beside_it(root):
    path = clean(root)
    path.with_name("sub-01_ADC.nii.gz").write_bytes(path.read_bytes())
    path.with_name(f"._{path.name}").write_bytes(bytes(4096))
    write_image(root, "sub-01_acq-trace_dwi", TRACE, grid())
    write_image(root, "sub-01_run-2_dwi", TRACE, grid(), {"ImageType": ["DERIVED", "PRIMARY", "DIFFUSION", "ADC"]})
    write_series(root, "sub-01_run-3_dwi", sidecar={"ImageType": ["ORIGINAL", "PRIMARY", "P", "PHASE"]})


def tables_shared_by_magnitude_and_phase(root):
    magnitude, phase = (clean(root, f"sub-01_part-{part}_dwi", data=DATA * k) for part, k in (("mag", 1), ("phase", 0)))
    for ending in (".bval", ".bvec", ".json"):
        sibling(phase, ending).unlink()
        sibling(magnitude, ending).rename(magnitude.with_name(f"sub-01_dwi{ending}"))


def text_files_from_windows(root):
    quoted = json.dumps({key: str(value) for key, value in SIDECAR.items()}, ensure_ascii=False, indent=1)
    sibling(clean(root), ".json").write_text(quoted, "cp1252", newline="\r\n")
    (root / "dataset_description.json").write_text('{"Name": "Étude", "BIDSVersion": "1.10.0"}', "utf-16")
    (root / "participants.tsv").write_text('participant_id\tage\r\n"sub-01"\t"31"\r\n\t\r\n', "utf-8-sig")


@pytest.fixture(scope="module")
def expected(linear, tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    clean(folder / "bids")
    words = [folder / "bids", folder / "out", "participant", "-w", folder / "work", *linear, *QUICK.split()]
    assert app.main([str(word) for word in words]) == 0
    return datasets.voxels(folder / "out", "*diffusivity*")


@pytest.mark.parametrize(
    "write",
    [
        *(tables_in_columns_from_a_spreadsheet, long_vectors, b0_in_the_middle, b0_written_as_5),
        *(b0_written_as_a_fraction, b0_written_with_its_shells_b_value, trace_image_appended),
        *(uncompressed_scaled_integers, compressed_in_blocks, nans_in_the_background, only_a_qform, only_an_sform),
        *(read_only_links_into_an_annex, a_linked_subject_folder, scanner_maps_and_phase_beside_it),
        *(tables_shared_by_magnitude_and_phase, text_files_from_windows),
    ],
)
def test_the_maps_are_those_of_a_clean_dataset(run, expected, tmp_path, write):
    write(root := tmp_path / "données de l'étude [2]")
    assert run(QUICK, root, tmp_path / "résultats à nous") == 0
    found = datasets.voxels(tmp_path / "résultats à nous", "*diffusivity*")
    assert expected.any()
    np.testing.assert_allclose(found, expected, atol=2e-8)


@pytest.mark.parametrize(
    ("write", "told"),
    [
        (trace_image_appended, r"volume 13 .* a trace image, and is left out"),
        (b0_written_with_its_shells_b_value, r"volume 0 .* a b0, and is used as one"),
        (scanner_maps_and_phase_beside_it, r"not used: sub-01_acq-trace_dwi.nii.gz: it is a map that the scanner made"),
    ],
)
def test_what_is_left_out_or_read_otherwise_is_said(run, bids, capsys, write, told):
    write(bids)
    assert run("--dry-run") == 0
    assert re.search(told, capsys.readouterr().out)


@pytest.mark.parametrize("with_b0", [True, False])
def test_a_directionless_volume_that_is_neither_b0_nor_trace_stops_the_scan(bids, with_b0):
    kept = slice(0 if with_b0 else 1, None)
    data = np.concatenate([DATA[..., kept], TRACE * 1.3], 3)
    path = clean(bids, bvals=np.r_[BVALS[kept], 1000], bvecs=np.r_[BVECS[kept], [[0, 0, 0]]], data=data)
    with pytest.raises(BadFileError, match=r"dwi\.bvec: volume 1\d .*does not show whether"):
        describe(Dataset(bids), path, 50)


@pytest.mark.real
@pytest.mark.parametrize("dataset", ["philips_16dir", "philips_15dir", "canon", "siemens_appa"])
def test_b0_and_trace_are_told_apart_in_real_scans(bids, dataset):
    data, affine, bvals, bvecs = datasets.read_series(real.series(dataset))
    trace = np.exp(np.log(data[..., bvals > 50].clip(1e-3)).mean(axis=3, keepdims=True))
    written = np.full(len(bvals) + 1, bvals.max()), np.r_[bvecs * (bvals > 50)[:, None], [[0, 0, 0]]]
    found = describe(
        Dataset(bids), write_series(bids, "sub-01_dwi", written, np.concatenate([data, trace], 3), affine), 50
    )
    assert found.gradients.is_b0.tolist() == (bvals <= 50).tolist()


def test_a_file_that_datalad_has_not_fetched_is_named(run, bids, capsys):
    (path := clean(bids)).unlink()
    path.symlink_to("../../.git/annex/objects/absent")
    assert run(QUICK) == 66
    assert re.search(r"sub-01_dwi\.nii\.gz: .*datalad get", capsys.readouterr().err)


def test_a_truncated_image_is_refused_before_any_work(run, bids, capsys):
    (path := clean(bids)).write_bytes(path.read_bytes()[:-2000])
    assert run("--dry-run") == 65
    assert "sub-01_dwi.nii.gz: the image is cut short" in capsys.readouterr().err


def test_a_raised_b0_threshold_holds_in_every_step(run, bids, out):
    clean(bids, bvals=np.r_[80, BVALS[1:]], bvecs=np.r_[[[1, 0, 0]], BVECS[1:]])
    assert run("--b0-threshold 100 --denoise-method mppca --unringing-method kellner --estimator wlls dodti") == 0
    np.testing.assert_allclose(datasets.voxels(out, "*dwiref"), datasets.voxels(out, "*preproc_dwi")[..., 0])
    assert datasets.sidecar_of(out, "*param-fa_desc-dodti*")["Model"]["Parameters"]["BValues"] == [0, 1000]


def test_one_b0_skips_drift_correction_with_a_note(run, bids, capsys):
    clean(bids)
    assert run("--dry-run") == 0
    assert re.search(r"signal drift +none: it needs b0 volumes in three", capsys.readouterr().out)


def test_high_shells_leave_image_and_table_together(run, bids, out):
    bvals, bvecs = np.r_[np.full(12, 3000), BVALS], np.r_[BVECS[1:], BVECS]
    clean(bids, bvals=bvals, bvecs=bvecs, data=np.concatenate([DATA[..., 1:] / 2, DATA], 3))
    clean(bids, "sub-02_dwi")
    assert run(f"{QUICK} --noddi none") == 0
    both = [datasets.voxels(out / subject, "*param-fa_*") for subject in ("sub-01", "sub-02")]
    np.testing.assert_allclose(*(fa[(both[0] > 0) & (both[1] > 0)] for fa in both), atol=1e-5)


def one_volume_with_a_one_number_table(root):
    path = write_image(root, "sub-01_dir-PA_epi", DATA[..., 0], grid(), RIGHT_WAY | {"B0FieldIdentifier": "f"})
    sibling(path, ".bval").write_text("0")


def weighted_volumes_before_its_b0(root):
    path = write_image(root, "sub-01_dir-PA_epi", DATA[..., 2::-1], grid(), RIGHT_WAY | {"B0FieldIdentifier": "f"})
    sibling(path, ".bval").write_text("1000 1000 0")
    sibling(path, ".bvec").write_text("1 0 0\n0 1 0\n0 0 0")


def a_whole_series_tilted_in_the_sixth_decimal(root):
    gradients, sidecar = (BVALS[::-1], BVECS[::-1]), RIGHT_WAY | {"B0FieldIdentifier": "f", "B0FieldSource": "f"}
    write_series(root, "sub-01_dir-PA_dwi", gradients, DATA[..., ::-1], grid(degrees=(1e-4, 0, 0)), sidecar)


@pytest.mark.parametrize(
    "write",
    [one_volume_with_a_one_number_table, weighted_volumes_before_its_b0, a_whole_series_tilted_in_the_sixth_decimal],
)
def test_the_b0_of_any_reversed_image_measures_the_field(run, bids, out, write, monkeypatch):
    sparing.limit_iterations(monkeypatch, 10)
    sidecar = WRONG_WAY | {"B0FieldIdentifier": "f", "B0FieldSource": "f"}
    data = np.stack([datasets.sheared(volume) for volume in np.moveaxis(DATA, 3, 0)], axis=3)
    write_series(bids, "sub-01_dir-AP_dwi", (BVALS, BVECS), data, sidecar=sidecar)
    write(bids)
    assert run("--sdc-method builtin --hmc-model none --stop-after preproc") == 0
    # Each is half of the shear from the truth.
    hz = datasets.voxels(out, "*fieldmap")[7:13, 8:14].mean(axis=(0, 1))
    assert abs(hz[11] - hz[5]) * sidecar["TotalReadoutTime"] == pytest.approx(6 * 0.125, rel=0.2)
