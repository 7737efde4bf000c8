"""Which T1w and which masks a scan gets."""

import json

import numpy as np
import pytest
from scipy import ndimage

from dtidl_bids.base.errors import DataError
from dtidl_bids.inputs.discovery import Selection
from dtidl_bids.inputs.mask_values import marked
from tests.support import qsiprep
from tests.support.anatomy import write_volume
from tests.support.datasets import ball, grid, sibling, table, write_series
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


def frames_of(scan):
    return {mask.name: [image.path.name[7:-7] for image in mask.frame.images] for mask in scan.anatomy.masks}


@pytest.mark.parametrize(
    ("name", "size", "shape", "sidecar", "frame", "doubt"),
    [
        ("label-L_mask", 7, 20, {}, ["FLAIR"], ""),
        ("T1w_label-lesion_roi", 7, 20, {}, ["FLAIR"], ""),
        ("label-L_mask", 7.001, 20, {}, ["FLAIR"], ""),
        ("label-L_mask", 7, 12, {}, ["FLAIR"], ""),
        ("label-L_mask", 3.5, 40, {}, ["FLAIR"], ""),
        ("label-L_mask", 6, 20, {}, ["T1w", "T2w"], ""),
        ("space-T2w_label-L_mask", 6, 20, {}, ["T2w"], ""),
        ("label-L_mask", 6, 20, {"Sources": ["bids:raw:sub-01/anat/sub-01_T2w.nii.gz"]}, ["T2w"], ""),
        ("label-L_mask", 6, 20, {"RawSources": ["sub-01/anat/sub-01_FLAIR.nii.gz"]}, ["T1w", "T2w"], ""),
        ("label-L_mask", 9, 20, {"SpatialReference": "sub-01/anat/sub-01_FLAIR.nii.gz"}, ["FLAIR"], ""),
        ("space-FLAIR_label-L_mask", 9, 20, {}, ["FLAIR"], "on no image's grid"),
        ("label-L_mask", 8, 20, {}, ["desc-beside_PDw"], ""),
        ("label-L_mask", 9, 20, {}, None, "cannot be found"),
        ("T1w_desc-brain_mask", 9, 20, {"Sources": ["bids:raw:gone_FLAIR.nii.gz"]}, None, "cannot be found"),
    ],
)
def test_a_mask_goes_with_the_image_it_was_drawn_on_or_nowhere(
    bids, tmp_path, name, size, shape, sidecar, frame, doubt
):
    write_series(bids)
    for image, its_size in {"T1w": 6, "T2w": 6, "FLAIR": 7}.items():
        put(bids, image, its_size)
    put(tmp_path / "own", "desc-beside_PDw", 8)
    mask = put(tmp_path / "own", name, size, shape=(shape,) * 3)
    sibling(mask, ".json").write_text(json.dumps(sidecar))
    scan = only(bids, derivatives=(tmp_path / "own",))
    assert frames_of(scan).get(mask.name) == frame
    assert [doubt in words and mask.name in words for words in scan.doubts] == [True] * bool(doubt)


def test_a_raw_lesion_serves_qsipreps_series_only_with_the_raw_t1w(bids, tmp_path):
    root, own = bids / "derivatives/qsiprep", tmp_path / "own"
    qsiprep.write(root, "0.22.1")
    mask = put(own, "space-T1w_label-L_mask")
    assert "cannot be found" in only(root, derivatives=(own,)).doubts[0]
    put(bids, "T1w")
    scan = only(root, derivatives=(own,))
    assert frames_of(scan)[mask.name] == ["T1w"]
    assert not scan.anatomy.lesions[0].on_t1w


@pytest.mark.parametrize(
    ("drawn", "visit", "taken", "told"),
    [
        (["ses-2_", "ses-9_", "ses-11_"], "10", "ses-9_", "carried over"),
        (["ses-1_", "ses-2_"], "2", "ses-2_", ""),
        (["ses-2_"], "1", None, "drawn at a later session"),
        (["ses-post_"], "pre", None, "do not say that its session is an earlier one"),
        ([""], "pre", "", ""),
    ],
)
def test_a_lesion_is_carried_to_later_visits_and_never_dropped_in_silence(bids, drawn, visit, taken, told):
    write_series(bids, f"sub-01_ses-{visit}_dwi")
    put(bids, f"ses-{visit}_T1w")
    for label in drawn:
        put(bids, f"{label}T1w"), put(bids, f"{label}label-lesion_roi")
    scan = only(bids)
    expected = {} if taken is None else {f"sub-01_{taken}label-lesion_roi.nii.gz": [f"{taken}T1w"]}
    assert frames_of(scan) == expected
    assert [told in words for words in scan.warnings if "lesion" in words] == [True] * bool(told)


def test_a_lesion_on_another_visits_diffusion_scan_is_a_doubt(bids, tmp_path):
    write_series(bids, "sub-01_ses-2_dwi")
    put(tmp_path / "own", "ses-1_label-L_mask", 4, "dwi", SERIES_SHAPE)
    scan = only(bids, derivatives=(tmp_path / "own",))
    assert not scan.anatomy.lesions
    assert "another diffusion scan" in scan.doubts[0]


def test_a_masks_values_are_read_as_they_are_meant_and_an_image_is_refused():
    inside = ball(*table())[..., 0] > 500
    soft = ndimage.gaussian_filter(inside * 1.0, 0.7)
    labels = inside * (1 + np.arange(inside.size).reshape(inside.shape) // 22 // 16 * 6)
    for values in (inside * 0.2, inside * 255, soft, soft * 100, (soft * 255).round(), labels, inside * 1.1 - 0.05):
        assert (marked(values).voxels != inside).sum() < 0.04 * inside.sum()
    image = ball(*table(), snr=20)[..., 0]
    for values in (image, image.round() * inside, image / image.max() * inside * 0.8, -1.0 * inside):
        with pytest.raises(DataError, match="not a mask"):
            marked(values)


def test_qsipreps_masks_do_not_serve_raw_scans(bids, tmp_path):
    write_series(bids)
    put(bids, "T1w"), put(tmp_path / "own", "desc-brain_mask")
    (tmp_path / "own/dataset_description.json").write_text('{"GeneratedBy": [{"Name": "qsiprep"}]}')
    assert "ACPC frame" in only(bids, derivatives=(tmp_path / "own",)).warnings[-1]
