import json

import numpy as np
import pytest

from dtidl_bids.base.errors import BadFileError, InvalidDatasetError, NothingSelectedError
from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.discovery import Selection, discover
from dtidl_bids.inputs.series import describe
from tests.support.datasets import sibling, write_series

NAMES = ["sub-01_ses-a_acq-short_dwi", "sub-01_ses-a_run-01_dwi", "sub-01_ses-b_dwi", "sub-010_dwi"]


@pytest.fixture
def cohort(bids):
    for name in NAMES:
        write_series(bids, name)
    return bids


def found(root, **selection):
    subjects = discover(Dataset(root), Selection(**selection))
    return [path.name.split(".")[0] for subject in subjects for path in subject.series]


def test_subjects_and_sessions_are_selected_by_whole_label(cohort):
    assert found(cohort) == NAMES
    assert found(cohort, subjects=("01",)) == NAMES[:3]
    assert found(cohort, sessions=("b",)) == [NAMES[2]]
    with pytest.raises(NothingSelectedError, match="sub-02"):
        found(cohort, subjects=("02",))


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({"acquisition": "short"}, [0]),
        ({"acquisition": None}, [1, 2, 3]),
        ({"run": 1}, [1]),
        ({"run": "1"}, [1]),
        ({"run": " 01"}, [1]),
        ({"run": 1.0}, [1]),
        ({"session": "*"}, [0, 1, 2]),
    ],
)
def test_a_filter_file_selects(cohort, tmp_path, query, expected):
    (tmp_path / "filter.json").write_text(json.dumps({"DWI": query, "t1w": {}}), encoding="utf-16")
    assert found(cohort, filter_file=tmp_path / "filter.json") == [NAMES[number] for number in expected]


def test_a_filter_on_an_unknown_entity_is_refused(cohort, tmp_path):
    (tmp_path / "filter.json").write_text('{"dwi": {"colour": "red"}}')
    with pytest.raises(BadFileError, match=r"filter\.json.*colour"):
        found(cohort, filter_file=tmp_path / "filter.json")


def test_an_index_made_for_one_subject_serves_the_others(cohort, tmp_path):
    assert found(cohort, subjects=("01",), database=tmp_path / "index") == NAMES[:3]
    assert found(cohort, subjects=("010",), database=tmp_path / "index") == NAMES[3:]
    write_series(tmp_path / "other")
    with pytest.raises(BadFileError, match="another dataset"):
        found(tmp_path / "other", database=tmp_path / "index")


def test_phase_images_scanner_maps_and_derivatives_are_not_series(bids):
    path = write_series(bids, "sub-01_part-mag_dwi")
    sibling(write_series(bids, "sub-01_part-phase_dwi"), ".json").write_text("{oops")
    write_series(bids / "derivatives" / "old", "sub-01_desc-preproc_dwi")
    path.with_name("sub-01_ADC.nii.gz").write_bytes(path.read_bytes())
    assert found(bids) == ["sub-01_part-mag_dwi"]


def test_a_dataset_needs_its_description_unless_validation_is_skipped(cohort):
    (cohort / "dataset_description.json").unlink()
    with pytest.raises(InvalidDatasetError, match="dataset_description"):
        found(cohort)
    assert found(cohort, validate=False) == NAMES


def test_tables_and_sidecars_are_inherited_and_the_nearest_wins(bids):
    path = write_series(bids, "sub-01_acq-x_dwi", sidecar={"TotalReadoutTime": "0.03"})
    expected = describe(Dataset(bids), path, 50).gradients
    sibling(path, ".bval").rename(bids / "dwi.bval")
    sibling(path, ".bvec").rename(bids / "sub-01" / "sub-01_dwi.bvec")
    (bids / "acq-other_dwi.bval").write_text("0 5")
    (bids / "acq-x_dwi.json").write_text('{"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.1}', "utf-8-sig")
    run = describe(Dataset(bids), path, 50)
    np.testing.assert_array_equal(run.gradients.bvecs, expected.bvecs)
    assert (run.encoding.phase_axis, run.encoding.polarity, run.encoding.readout_time) == (1, -1, 0.03)


@pytest.mark.parametrize("order", ["LAS", "RPI", "ASL", "SRP"])
def test_the_encoding_follows_the_image_into_its_stored_order(bids, order):
    sidecar = {"PhaseEncodingDirection": "j-", "SliceEncodingDirection": "k"}
    encoding = describe(Dataset(bids), write_series(bids, sidecar=sidecar, order=order), 50).encoding
    assert (encoding.phase_axis, encoding.polarity, encoding.slice_axis) == (1, -1, 2)
