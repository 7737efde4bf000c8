"""Which T1w and which masks a scan gets."""

import numpy as np
import pytest

from dtidl_bids.inputs.discovery import Selection
from tests.support.anatomy import write_volume
from tests.support.datasets import ball, grid, table, write_series
from tests.support.plans import chosen, names, plan

SERIES_SHAPE = ball(*table()).shape[:3]


def put(root, name, size=6, folder="anat", shape=(20, 20, 20)):
    above = [part for part in name.split("_") if part.startswith("ses-")]
    return write_volume(root.joinpath("sub-01", *above, folder, f"sub-01_{name}.nii.gz"), np.ones(shape), grid(size))


def only(root, **settings):
    (scan,) = plan(root, **settings).scans
    return scan


@pytest.mark.parametrize(
    ("others", "taken", "why"),
    [
        ({"ses-a_T1w": 5}, "ses-b_T1w", "of this session"),
        ({"ses-b_run-2_T1w": 5}, "ses-b_run-2_T1w", "the finest"),
        ({"ses-b_ce-gd_T1w": 5}, "ses-b_T1w", "without contrast"),
        ({"ses-b_acq-scout_T1w": 1}, "ses-b_T1w", "covers the brain"),
        ({"ses-b_run-2_T1w": 7, "ses-b_T1w_label-lesion_roi": 7}, "ses-b_run-2_T1w", "masks were drawn on"),
        ({"ses-b_part-phase_T1w": 5, "ses-b_space-MNI_T1w": 5}, "ses-b_T1w", ""),
    ],
)
def test_the_plan_says_which_of_several_is_taken(bids, others, taken, why):
    write_series(bids, "sub-01_ses-b_dwi")
    for name, size in ({"ses-b_T1w": 6} | others).items():
        put(bids, name, size)
    reason = chosen(only(bids), "T1w alignment").reason
    assert reason.startswith(f"sub-01_{taken}.nii.gz")
    assert why in reason


def test_another_sessions_serves_and_a_filter_chooses(bids, tmp_path):
    write_series(bids, "sub-01_ses-b_dwi")
    put(bids, "ses-a_acq-fine_T1w", 5), put(bids, "ses-a_acq-coarse_T1w")
    (tmp_path / "filter.json").write_text('{"T1w": {"acquisition": "coarse"}}')
    scan = only(bids, selection=Selection(sessions=("b",), filter_file=tmp_path / "filter.json"))
    assert scan.anatomy.reason == "sub-01_ses-a_acq-coarse_T1w.nii.gz, of another session"


@pytest.mark.parametrize("asked", [{"anat_modality": "T1w"}, {"output_spaces": ("T1w",)}, {"sdc_method": "anat"}])
def test_without_a_usable_t1w_only_what_names_it_fails(bids, asked):
    write_series(bids, sidecar={"PhaseEncodingAxis": "j"})
    assert "T1w alignment" not in [step["Step"] for step in only(bids).steps()]
    assert "has no T1w" in str(plan(bids, **asked).refusals[0].error)
    put(bids, "T1w").write_bytes(b"broken")
    assert any("sub-01_T1w.nii.gz: it is not a readable" in warning for warning in only(bids).warnings)
    assert "not a readable" in str(plan(bids, **asked).refusals[0].error)


def test_the_field_from_a_t1w_is_offered_and_never_chosen(bids):
    for label in ("1", "2"):
        write_series(bids, f"sub-01_run-{label}_dwi", sidecar={"PhaseEncodingAxis": "j"})
    assert "anat" not in only(bids).warnings[0]
    put(bids, "T1w")
    assert chosen(only(bids)).method == "none"
    assert "--sdc-method anat could" in only(bids).warnings[0]
    assert "anat" not in only(bids, anat_modality="none").warnings[0]
    # For all that is known, the two are opposed.
    assert [len(choice.serves) for choice in only(bids, sdc_method="anat").choices["susceptibility"]] == [1, 1]


def test_the_field_from_a_t1w_needs_the_axis_and_no_reverse_b0(bids):
    write_series(bids, "sub-01_dir-AP_dwi")
    put(bids, "T1w")
    assert "PhaseEncodingAxis" in str(plan(bids, sdc_method="anat").refusals[0].error)
    write_series(bids, "sub-01_dir-AP_dwi", sidecar={"PhaseEncodingAxis": "j"})
    write_series(bids, "sub-01_dir-PA_dwi", (np.zeros(1), np.zeros((1, 3))), sidecar={"PhaseEncodingAxis": "j"})
    assert names(plan(bids, sdc_method="anat")) == {"sub-01_dir-AP": 1}


@pytest.mark.parametrize(
    ("name", "folder", "size", "kind"),
    [
        ("desc-brain_mask", "dwi", 4, "brain on the scan"),
        ("space-orig_desc-brain_mask", "anat", 6, "brain on the T1w"),
        ("label-L_mask", "anat", 4, "lesion on the scan"),
        ("label-L_mask", "dwi", 6, "lesion on the T1w"),
        ("space-T1w_desc-lesion_mask", "dwi", 5, "lesion on the T1w"),
        ("space-MNI152NLin6Asym_label-L_mask", "anat", 6, None),
        ("acq-other_desc-brain_mask", "dwi", 4, None),
        ("label-WM_mask", "anat", 6, None),
    ],
)
def test_a_masks_kind_and_frame_follow_from_its_name_and_grid(bids, tmp_path, name, folder, size, kind):
    write_series(bids)
    put(bids, "T1w")
    put(tmp_path / "own", name, size, folder, SERIES_SHAPE if size == 4 else (20, 20, 20))
    scan = only(bids, derivatives=(tmp_path / "own",))
    found = [
        f"{'lesion' if m.is_lesion else 'brain'} on the {'T1w' if m.on_t1w else 'scan'}" for m in scan.anatomy.masks
    ]
    assert found == [kind] * bool(kind)
    assert any("holds no mask" in warning for warning in scan.warnings) == (not kind)


def test_a_lesion_that_has_no_t1w_to_lie_on_is_a_doubt(bids):
    write_series(bids)
    put(bids, "T1w"), put(bids, "T1w_label-lesion_roi")
    assert len(only(bids).anatomy.lesions) == 1
    assert "label-lesion_roi.nii.gz is not used" in only(bids, anat_modality="none").doubts[0]


def test_qsipreps_masks_do_not_serve_raw_scans(bids, tmp_path):
    write_series(bids)
    put(bids, "T1w"), put(tmp_path / "own", "desc-brain_mask")
    (tmp_path / "own/dataset_description.json").write_text('{"GeneratedBy": [{"Name": "qsiprep"}]}')
    assert "ACPC frame" in only(bids, derivatives=(tmp_path / "own",)).warnings[-1]
