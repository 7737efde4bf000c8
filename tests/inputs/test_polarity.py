"""Opposed images whose sidecars lack the polarity."""

import pytest

from tests.support.datasets import ball, grid, table, write_image, write_series
from tests.support.plans import chosen, names, plan

AXIS = {"PhaseEncodingAxis": "j"}
LINK = {"IntendedFor": "dwi/sub-01_dwi.nii.gz"}
B0 = ball(*table())[..., 0]


@pytest.mark.parametrize(
    ("labels", "sidecars", "opposed"),
    [
        (("dir-AP", "dir-PA"), (AXIS, AXIS), True),
        (("dir-1", "dir-2"), (AXIS, {"PhaseEncodingDirection": "j-"}), True),
        (("run-1", "run-2"), ({"PhaseEncodingDirection": "j"}, {"PhaseEncodingDirection": "j-"}), True),
        (("run-1", "run-2"), (AXIS | {"B0FieldSource": "f", "B0FieldIdentifier": "f"},) * 2, True),
        (("run-1", "run-2"), (AXIS, AXIS), False),
        (("dir-AP", "dir-LR"), (AXIS, {"PhaseEncodingAxis": "i"}), False),
        (("dir-AP", "dir-PA"), ({"PhaseEncodingDirection": "j"},) * 2, False),
        (("dir-AP", "dir-PA"), ({}, {}), False),
    ],
)
def test_runs_are_opposed_where_labels_or_links_say_so(bids, labels, sidecars, opposed):
    for label, sidecar in zip(labels, sidecars, strict=True):
        write_series(bids, f"sub-01_{label}_dwi", sidecar=sidecar)
    scan = plan(bids).scans[0]
    assert chosen(scan).runs == opposed
    assert any(run.assumed for run in scan.runs) == opposed


def test_the_plan_says_what_is_unknown_and_no_correction_keeps_the_runs_apart(bids):
    for label in ("AP", "PA"):
        write_series(bids, f"sub-01_dir-{label}_dwi", sidecar=AXIS | {"TotalReadoutTime": 0.03})
    said = " ".join(plan(bids).scans[0].warnings)
    assert "sign is unknown" in said
    assert "scale" not in said
    assert names(plan(bids, sdc_method="none")) == {"sub-01_dir-AP": 1, "sub-01_dir-PA": 1}


def test_a_field_in_true_hz_never_meets_an_assumed_sign(bids):
    write_series(bids, sidecar=AXIS | {"B0FieldSource": "map"})
    write_image(bids, "sub-01_fieldmap", B0, grid(), {"Units": "Hz", "B0FieldIdentifier": "map"})
    write_image(bids, "sub-01_magnitude", B0, grid())
    assert not chosen(plan(bids).scans[0]).runs
    write_image(bids, "sub-01_dir-PA_epi", B0, grid(), AXIS | LINK)
    assert chosen(plan(bids).scans[0]).source.kind == "opposed"


def test_labels_that_the_images_do_not_bear_out_correct_nothing(run, bids, out, capsys):
    for label in ("AP", "PA"):
        write_series(bids, f"sub-01_dir-{label}_dwi", sidecar=AXIS)
    assert run("--hmc-model none --stop-after preproc") == 0
    assert "distorted alike, though their labels" in capsys.readouterr().out
    assert not list(out.rglob("*fieldmap*"))
