"""A run with every option on, and then the group level, must leave a valid BIDS dataset. `.ci/run` runs this."""

from dataclasses import fields

import numpy as np
import pytest

from dtidl_bids.cli import app, options
from dtidl_bids.core.frames import grid_in_mm
from dtidl_bids.core.gradients import Gradients, join
from dtidl_bids.core.settings import ESTIMATORS, Settings
from dtidl_bids.demo.dataset import READOUT_SECONDS, acquire
from dtidl_bids.demo.phantom import make_phantom
from dtidl_bids.inputs.validation import _run_validator
from tests.support import anatomy, datasets, fsl_standin, qsiprep, sparing, templates

TEMPLATE = "MNIPediatricAsym"
# These change values, or leave outputs out, and add no kind of file.
ADD_NO_FILE = {
    *("b0_threshold", "skip_preprocessing", "bvec_check", "weights", "tract_rules", "stop_after", "device"),
    *("random_seed", "anat_modality", "noddi_parallel_diffusivity", "noddi_isotropic_diffusivity"),
}
CORRECTIONS = "--denoise-method mppca --unringing-method kellner --sdc-method builtin --hmc-model eddy"


def write_raw(root, phantom, table, t1):
    rng, still = np.random.default_rng(0), np.zeros((len(table), 6))
    in_scanner = table.bvals, table.bvecs @ datasets.cosines(phantom.affine).T
    about = {"TotalReadoutTime": READOUT_SECONDS, "B0FieldIdentifier": "pair", "B0FieldSource": "pair"}
    series, reverse = acquire(phantom, table, still, -1, rng), acquire(phantom, table[:1], still[:1], 1, rng)
    forward = about | {"PhaseEncodingDirection": "j-"}
    datasets.write_series(root, "sub-01_ses-1_acq-a_dwi", in_scanner, series, phantom.affine, forward)
    backward = about | {"PhaseEncodingDirection": "j"}
    datasets.write_image(root, "sub-01_ses-1_dir-PA_epi", reverse, phantom.affine, backward)
    anatomy.write_volume(root / "sub-01/ses-1/anat/sub-01_ses-1_T1w.nii.gz", t1.data, t1.affine)


def write_qsipreps(root, phantom, table, t1):
    series = acquire(phantom, table, np.zeros((len(table), 6)), 0, np.random.default_rng(0))
    in_scanner = table.bvals, table.bvecs @ datasets.cosines(phantom.affine).T
    qsiprep.write(root, "1.0.2", in_scanner, series, phantom.affine, t1)


@pytest.mark.parametrize("write", [write_raw, write_qsipreps])
def test_every_kind_of_output_is_valid(run, bids, out, tmp_path, monkeypatch, write):
    sparing.track_only(monkeypatch, ["Left Corticospinal", "Right Corticospinal"])
    sparing.limit_iterations(monkeypatch, 15)
    phantom, t1 = make_phantom(4.0), templates.t1w()
    write(bids, phantom, join([Gradients(*datasets.table(15, 1)), Gradients(*datasets.table(15, 0, 2000))]), t1)
    lesion = anatomy.lesion_at([-30, -10, 30], t1.data.shape, t1.affine)
    anatomy.write_volume(tmp_path / "own/sub-01/anat/sub-01_label-L_mask.nii.gz", lesion, t1.affine)
    left = grid_in_mm(phantom.brain.shape, phantom.affine)[..., 0] < 0
    atlas = anatomy.write_volume(tmp_path / "halves.nii.gz", phantom.brain * (2 - left), phantom.affine)
    (tmp_path / "halves.txt").write_text("1 Left\n2 Right\n")
    templates.write_template(tmp_path / "templates", TEMPLATE, [2, 0, 0])
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "templates"))
    fsl_standin.install(tmp_path / "fsl/bin", names=("eddy_cpu",))
    monkeypatch.setenv("FSLDIR", str(tmp_path / "fsl"))

    everything = (
        f"--estimator {' '.join(ESTIMATORS)} --noddi dictionary --output-spaces T1w {TEMPLATE}:res-2 "
        f"--tract-formats trx tck trk --atlases {atlas} --connectome-labels {atlas} --derivatives {tmp_path / 'own'}"
    )
    asked = options.settings_of(options.parse(["in", "out", "participant", *f"{everything} {CORRECTIONS}".split()]))
    unused = {item.name for item in fields(Settings) if getattr(asked, item.name) == getattr(Settings(), item.name)}
    assert unused <= ADD_NO_FILE, "a new option must be turned on here"
    assert run(f"{everything} {CORRECTIONS if write is write_raw else ''}") == 0
    assert app.main([str(bids), str(out), "group"]) == 0

    for kind in ("*_xfm.txt", "*_xfm.h5", "*label-L_mask.json", "*_dseg.tsv", "*.trk", "*_connectome.tsv"):
        assert list(out.rglob(kind)), kind
    # On the folder itself, with none of the allowances that inputs get.
    issues = _run_validator(out, tmp_path)["issues"]
    assert [issue for issue in issues if issue.get("severity") == "error"] == []
