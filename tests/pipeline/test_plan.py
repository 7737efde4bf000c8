import numpy as np
import pytest

from tests.support.datasets import ball, grid, table, write_image, write_series
from tests.support.plans import chosen, names, plan

AP = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05}
PA = AP | {"PhaseEncodingDirection": "j"}
FSL = frozenset({"topup", "eddy"})
B0 = ball(*table())[..., 0]


def sources(scan):
    return [image.path.name.split(".")[0] for image in chosen(scan).images]


def test_runs_of_a_protocol_merge_and_other_acquisitions_and_sessions_stay_apart(bids):
    for name in ("ses-a_run-1", "ses-a_run-2", "ses-a_acq-fast_run-1", "ses-b"):
        write_series(bids, f"sub-01_{name}_dwi")
    assert names(plan(bids)) == {"sub-01_ses-a_acq-fast_run-1": 1, "sub-01_ses-a": 2, "sub-01_ses-b": 1}


def test_multipart_ids_decide_over_labels(bids):
    for name, part in (("acq-a_run-1", "x"), ("acq-b_run-1", "x"), ("acq-a_run-2", "y"), ("acq-b_run-2", "y")):
        write_series(bids, f"sub-01_{name}_dwi", sidecar={"MultipartID": part})
    assert names(plan(bids)) == {"sub-01_run-1": 2, "sub-01_run-2": 2}


def test_groups_that_would_share_a_name_get_their_first_runs(bids):
    for number, echo in enumerate((0.06, 0.06, 0.09, 0.09), start=1):
        write_series(bids, f"sub-01_run-{number}_dwi", sidecar={"EchoTime": echo})
    assert names(plan(bids)) == {"sub-01_run-1": 2, "sub-01_run-3": 2}


def test_opposed_runs_merge_only_when_they_are_unwarped(bids):
    write_series(bids, "sub-01_dir-AP_dwi", sidecar=AP)
    write_series(bids, "sub-01_dir-PA_dwi", sidecar=PA)
    assert sources(plan(bids).scans[0]) == ["sub-01_dir-AP_dwi", "sub-01_dir-PA_dwi"]
    assert names(plan(bids)) == {"sub-01": 2}
    assert names(plan(bids, sdc_method="none")) == {"sub-01_dir-AP": 1, "sub-01_dir-PA": 1}


@pytest.mark.parametrize(
    ("on_series", "on_map"),
    [
        ({"B0FieldSource": "pair", "B0FieldIdentifier": "pair"}, {"B0FieldIdentifier": "pair"}),
        ({"B0FieldSource": ["pair"]}, {"B0FieldIdentifier": ["pair", "other"]}),
        ({}, {"IntendedFor": "ses-a/dwi/sub-01_ses-a_dwi.nii.gz"}),
        ({}, {"IntendedFor": ["bids::sub-01/ses-a/dwi/sub-01_ses-a_dwi.nii.gz"]}),
    ],
)
def test_every_form_of_link_is_followed(bids, on_series, on_map):
    write_series(bids, "sub-01_ses-a_dwi", sidecar=AP | on_series)
    write_image(bids, "sub-01_ses-a_dir-PA_epi", B0, grid(), PA | on_map)
    subject = plan(bids)
    assert sources(subject.scans[0]) == ["sub-01_ses-a_dwi", "sub-01_ses-a_dir-PA_epi"]
    assert not subject.unused


def test_an_identifier_reused_in_each_session_links_within_the_session(bids):
    for session in "ab":
        write_series(bids, f"sub-01_ses-{session}_dwi", sidecar=AP | {"B0FieldSource": "pair"})
        write_image(bids, f"sub-01_ses-{session}_dir-PA_epi", B0, grid(), PA | {"B0FieldIdentifier": "pair"})
    assert sources(plan(bids).scans[1]) == ["sub-01_ses-b_dwi", "sub-01_ses-b_dir-PA_epi"]


def test_a_reversed_series_of_b0_volumes_measures_the_field_and_is_no_scan(bids):
    write_series(bids, "sub-01_acq-main_dwi", sidecar=AP)
    write_series(bids, "sub-01_acq-rev_dwi", (np.zeros(1), np.zeros((1, 3))), B0, sidecar=PA)
    subject = plan(bids)
    assert names(subject) == {"sub-01_acq-main": 1}
    assert sources(subject.scans[0])[1] == "sub-01_acq-rev_dwi"
    assert not subject.refusals


@pytest.mark.parametrize(
    ("sidecar", "reason"),
    [
        (PA, "neither B0FieldIdentifier nor IntendedFor"),
        (PA | {"IntendedFor": "func/sub-01_task-x_bold.nii.gz"}, "IntendedFor names no"),
        (PA | {"B0FieldIdentifier": "stray"}, "B0FieldSource stray"),
        (AP | {"IntendedFor": "dwi/sub-01_dwi.nii.gz"}, "opposite PhaseEncodingDirection"),
        ({"PhaseEncodingAxis": "i", "IntendedFor": "dwi/sub-01_dwi.nii.gz"}, "lacks PhaseEncodingDirection"),
    ],
)
def test_an_unused_field_map_is_listed_with_the_reason(bids, sidecar, reason):
    write_series(bids, sidecar=AP)
    write_image(bids, "sub-01_dir-PA_epi", B0, grid(), sidecar)
    subject = plan(bids)
    assert reason in subject.unused["sub-01_dir-PA_epi.nii.gz"]
    assert chosen(subject.scans[0]).method == "none"


def test_runs_with_no_phase_axis_stay_apart_and_uncorrected(bids):
    for label in ("AP", "PA"):
        write_series(bids, f"sub-01_dir-{label}_dwi", sidecar={"TotalReadoutTime": 0.05})
    scan = plan(bids).scans[0]
    assert chosen(scan).method == "none"
    assert "sub-01_dir-AP_dwi.nii.gz lacks PhaseEncodingDirection" in scan.warnings[0]
    assert "Not merged with sub-01_dir-PA" in scan.warnings[1]
    assert "lacks PhaseEncodingDirection" in str(plan(bids, sdc_method="builtin").refusals[0].error)


def test_an_estimated_readout_time_is_used_and_said(bids):
    write_series(bids, "sub-01_dir-AP_dwi", sidecar={"PhaseEncodingDirection": "j-", "EstimatedTotalReadoutTime": 0.03})
    write_series(bids, "sub-01_dir-PA_dwi", sidecar={"PhaseEncodingDirection": "j", "EffectiveEchoSpacing": 0.001})
    (scan,) = plan(bids).scans
    assert [run.encoding.readout_time for run in scan.runs] == pytest.approx([0.03, 0.021])
    assert "EstimatedTotalReadoutTime" in scan.warnings[0]


@pytest.mark.parametrize(
    ("directions", "programs", "methods"),
    [(30, FSL, ("topup", "eddy")), (6, FSL, ("builtin", "builtin")), (30, frozenset(), ("builtin", "builtin"))],
)
def test_auto_takes_fsl_where_it_is_installed_and_suits(bids, directions, programs, methods):
    write_series(bids, "sub-01_dir-AP_dwi", table(directions), sidecar=AP)
    write_series(bids, "sub-01_dir-PA_dwi", table(directions), sidecar=PA)
    (scan,) = plan(bids, programs).scans
    assert (chosen(scan).method, chosen(scan, "motion and eddy currents").method) == methods


@pytest.mark.parametrize(("programs", "code", "cause"), [(FSL, 65, "6 directions"), (frozenset(), 127, "no eddy")])
def test_eddy_by_name_runs_or_fails(bids, programs, code, cause):
    write_series(bids, sidecar=AP)
    subject = plan(bids, programs, hmc_model="eddy")
    assert not subject.scans
    assert subject.refusals[0].error.exit_code == code
    assert cause in str(subject.refusals[0].error)


@pytest.mark.parametrize(
    ("directions", "asked", "method"), [(6, "auto", "none"), (6, "mppca", "mppca"), (40, "auto", "mppca")]
)
def test_auto_does_not_denoise_a_short_scan(bids, directions, asked, method):
    write_series(bids, gradients=table(directions))
    assert chosen(plan(bids, denoise_method=asked).scans[0], "denoising").method == method


@pytest.mark.parametrize(
    ("size", "sidecar", "method"),
    [(2, {}, "kellner"), (3.5, {}, "none"), (1, {"AcquisitionMatrixPE": 128, "ReconMatrixPE": 256}, "none")],
)
def test_auto_unrings_neither_thick_nor_interpolated_voxels(bids, size, sidecar, method):
    write_series(bids, affine=grid(size), sidecar=sidecar)
    assert chosen(plan(bids).scans[0], "unringing").method == method


def test_a_thin_slab_is_not_registered(bids):
    write_series(bids, data=ball(*table())[:, :, 7:9])
    assert chosen(plan(bids).scans[0], "motion and eddy currents").method == "none"
    assert "2 slices" in str(plan(bids, hmc_model="builtin").refusals[0].error)


def test_a_scan_does_not_go_on_without_its_broken_run(bids):
    write_series(bids, "sub-01_run-1_dwi")
    write_series(bids, "sub-01_acq-other_dwi")
    write_series(bids, "sub-01_run-2_dwi").write_bytes(b"broken")
    subject = plan(bids)
    assert names(subject) == {"sub-01_acq-other": 1}
    assert all("run-2" in str(refusal.error) for refusal in subject.refusals)


def fields(scan):
    """By the runs that each serves, the other images that it comes from."""
    return {
        tuple(run.entities["run"] for run in choice.serves): [
            i.path.name[7:-7] for i in choice.images if i not in scan.runs
        ]
        for choice in scan.choices["susceptibility"]
    }


def test_each_run_gets_the_field_that_it_names(bids):
    for n in (1, 2):
        write_series(bids, f"sub-01_run-{n}_dwi", table(20), sidecar=AP | {"B0FieldSource": f"pair{n}"})
        write_image(bids, f"sub-01_run-{n}_epi", B0, grid(), PA | {"B0FieldIdentifier": f"pair{n}"})
    (scan,) = plan(bids, FSL).scans
    assert fields(scan) == {("1",): ["run-1_epi"], ("2",): ["run-2_epi"]}
    assert "eddy takes one" in chosen(scan, "motion and eddy currents").reason


@pytest.mark.parametrize(
    ("shim", "scans"), [([5, 2], {"sub-01": 2}), ([5, 90], {"sub-01_run-1": 1, "sub-01_run-2": 1})]
)
def test_a_run_with_no_link_shares_a_field_only_at_the_same_shim(bids, shim, scans):
    write_series(bids, "sub-01_run-1_dwi", sidecar=AP | {"ShimSetting": [5, 2]})
    write_series(bids, "sub-01_run-2_dwi", sidecar=AP | {"ShimSetting": shim})
    write_image(
        bids, "sub-01_epi", B0, grid(), PA | {"ShimSetting": [5, 2], "IntendedFor": "dwi/sub-01_run-1_dwi.nii.gz"}
    )
    assert names(plan(bids)) == scans
    assert chosen(plan(bids).scans[-1]).runs == (len(scans) == 1)


def test_a_field_of_another_session_is_not_used(bids):
    write_series(bids, "sub-01_ses-a_dwi", sidecar=AP | {"B0FieldSource": "pair"})
    write_series(bids, "sub-01_ses-b_dwi", sidecar=AP | {"B0FieldSource": "pair"})
    write_image(bids, "sub-01_ses-b_epi", B0, grid(), PA | {"B0FieldIdentifier": "pair"})
    first, second = map(chosen, plan(bids).scans)
    assert (first.method, second.method) == ("none", "builtin")
    assert "another session" in first.reason


def test_intended_for_serves_where_the_series_own_identifier_names_nothing_else(bids):
    write_series(bids, sidecar=AP | {"B0FieldSource": "own", "B0FieldIdentifier": "own"})
    write_image(bids, "sub-01_epi", B0, grid(), PA | {"IntendedFor": "dwi/sub-01_dwi.nii.gz"})
    assert sources(plan(bids).scans[0]) == ["sub-01_dwi", "sub-01_epi"]


def test_linked_single_band_references_measure_the_field(bids):
    write_series(bids, sidecar=AP | {"B0FieldSource": "pair"})
    for label, encoding in (("AP", AP), ("PA", PA)):
        write_image(bids, f"sub-01_dir-{label}_sbref", B0, grid(), encoding | {"B0FieldIdentifier": "pair"})
    assert sources(plan(bids).scans[0]) == ["sub-01_dir-AP_sbref", "sub-01_dir-PA_sbref"]
    assert "is off" in plan(bids, sdc_method="none").unused["sub-01_dir-PA_sbref.nii.gz"]
