import json
import os
import re
import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

from dtidl_bids.cli import app, options
from dtidl_bids.inputs import images
from tests.support import datasets, processes
from tests.support.datasets import ball, sibling, table, write_series

QUICK = "--skip-preprocessing --estimator wlls"


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def steps_run(capsys):
    return {
        name for name, how in re.findall(r"^sub-01  (\w+) +(.*)$", capsys.readouterr().out, re.M) if how != "reused"
    }


@pytest.mark.validated
def test_the_default_run_writes_the_promised_files_and_leaves_the_input_alone(run, bids, out):
    write_series(bids, "sub-01_ses-a_dwi", data=ball(*table(), snr=25))
    before = snapshot(bids)
    assert run() == 0
    assert snapshot(bids) == before
    maps = ("diffusivity", "fa", "md", "ad", "rd", "v1", "colfa", "fauncertainty")
    stems = [
        "desc-preproc_dwi",
        "desc-brain_mask",
        "dwiref",
        *(f"model-tensor_param-{m}_desc-dodti_dwimap" for m in maps),
    ]
    expected = [f"{name}.{end}" for name in stems for end in ("nii.gz", "json")]
    expected += [f"desc-{name}_timeseries.{end}" for name in ("confounds", "outliers") for end in ("tsv", "json")]
    expected += ["desc-preproc_dwi.bval", "desc-preproc_dwi.bvec", "desc-image_qc.tsv", "desc-image_qc.json"]
    assert {path.name for path in (out / "sub-01/ses-a/dwi").iterdir()} == {f"sub-01_ses-a_{name}" for name in expected}
    assert {path.name for path in out.iterdir()} == {
        "sub-01",
        "sub-01.html",
        "dataset_description.json",
        ".bidsignore",
        "logs",
    }
    assert json.loads((out / "dataset_description.json").read_text())["DatasetType"] == "derivative"
    sidecar = datasets.sidecar_of(out, "*diffusivity*")
    assert sidecar["OrientationEncoding"]["Reference"] == "xyz"
    assert [sidecar["Plan"][-1][key] for key in ("Method", "Requested")] == ["dodti", "auto"]
    assert nib.aff2axcodes(nib.load(datasets.one(out, "*dwiref.nii.gz")).affine) == ("L", "A", "S")


def test_a_rerun_repeats_only_what_a_change_affects(run, bids, out, capsys):
    path = write_series(bids, gradients=table(12), data=ball(*table(12), snr=25))
    base = "--hmc-model none --denoise-method mppca --unringing-method kellner --estimator wlls"
    assert run(base) == 0
    everything, first = steps_run(capsys), snapshot(out / "sub-01")
    datasets.one(out, "*param-fa*.nii.gz").unlink()
    assert run(base) == 0
    assert steps_run(capsys) == set()
    assert snapshot(out / "sub-01") == first
    assert run(f"{base} dodti") == 0
    assert steps_run(capsys) == {"check_dodti", "dodti", "write_dodti", "write_quality"}
    assert run(f"{base} --unringing-method none") == 0
    assert steps_run(capsys) == {"merge", "write_series", "write_coverage", "wlls", "write_wlls", "write_quality"}
    np.savetxt(sibling(path, ".bval"), table(12, b=900)[0][None])
    assert run(base) == 0
    assert steps_run(capsys) == everything


def test_the_input_is_unpacked_once_and_no_intermediate_is_packed(run, bids, tmp_path, monkeypatch):
    path, opened, reading = write_series(bids, gradients=table(12)), [], images._reading
    monkeypatch.setattr(images, "_reading", lambda file: opened.append(file) or reading(file))
    assert run("--hmc-model none --denoise-method mppca") == 0
    assert opened.count(path) == 1
    assert {file.parent.name for file in (tmp_path / "work földer").rglob("*.gz")} == {"derivatives"}


@pytest.mark.validated
def test_a_dry_run_shows_the_plan_and_writes_nothing(run, bids, tmp_path, capsys):
    write_series(bids)
    assert run("--dry-run") == 0
    assert re.search(r"denoising +none: .*7 volumes", capsys.readouterr().out)
    assert list(tmp_path.iterdir()) == [bids]


def truncate(path):
    path.write_bytes(path.read_bytes()[:20000])


def blank(path):
    nib.Nifti1Image(np.zeros((20, 22, 16, 7), np.float32), datasets.grid()).to_filename(path)


@pytest.mark.parametrize(
    ("spoil", "code", "complaint"),
    [
        (truncate, 65, r"dwi\.nii\.gz: the image is cut short"),
        (blank, 65, r"dwi\.nii\.gz: volume 0 .* no signal"),
        (lambda path: sibling(path, ".bval").write_text("0 1000"), 65, r"dwi\.bval: it has 2 b-values"),
        (lambda path: sibling(path, ".bvec").write_text("0 0 0\n" + "1 0 0\n" * 6), 65, r"dwi\.bvec: .*6 independent"),
        (lambda path: sibling(path, ".bvec").unlink(), 66, r"dwi\.nii\.gz: it has no \.bvec"),
        (lambda path: sibling(path, ".json").write_text("{oops"), 65, r"dwi\.json: it is not valid JSON"),
        (lambda path: sibling(path, ".json").write_text('{"EchoTime": "long"}'), 65, r"dwi\.nii\.gz: .*EchoTime"),
    ],
)
@pytest.mark.validated
def test_a_bad_subject_gets_one_message_and_the_next_still_finishes(run, bids, out, capsys, spoil, code, complaint):
    spoil(write_series(bids, "sub-01_dwi"))
    write_series(bids, "sub-02_dwi")
    assert run(QUICK) == code
    (message,) = capsys.readouterr().err.splitlines()
    assert re.match(rf"error: .*sub-01_{complaint}", message)
    assert not (out / "sub-01").exists()
    assert "Failed" in (out / "sub-01.html").read_text()
    assert datasets.voxels(out / "sub-02", "*param-fa*").max() > 0.6


@pytest.mark.validated
def test_a_scan_with_no_b0_is_refused(run, bids, capsys):
    write_series(bids, gradients=table(8, b0=0))
    assert run() == 65
    assert "sub-01_dwi.bval: there is no b0" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "code", "complaint"),
    [
        ("--participant-label 07", 18, "sub-07"),
        ("--device cuda:9", 64, "cuda:9"),
        ("--nprocs 0", 64, "--nprocs"),
        ("--skip-preprocessing --hmc-model builtin", 64, "contradicts"),
        ("--estimator wlls --weights dodti=x", 64, "would not be used"),
        ("--weights dodti=absent.safetensors", 66, "absent.safetensors"),
        ("--reports-only", 18, "no results"),
    ],
)
def test_bad_usage_stops_before_anything_is_written(run, bids, out, capsys, words, code, complaint):
    write_series(bids)
    assert run(words) == code
    assert complaint in capsys.readouterr().err
    assert not out.exists()


def test_neither_the_input_nor_another_dataset_is_written_into(run, bids, tmp_path):
    write_series(bids)
    write_series(tmp_path / "other")
    before = snapshot(bids), snapshot(tmp_path / "other")
    assert [run(QUICK, output=folder) for folder in (bids, bids / "sub-01" / "x", tmp_path / "other")] == [64, 64, 73]
    assert (snapshot(bids), snapshot(tmp_path / "other")) == before
    assert run(QUICK, output=bids / "derivatives" / "dtidl-bids") == 0


def test_an_unknown_level_has_its_own_exit_code(bids, out):
    assert app.main([str(bids), str(out), "session"]) == 17


@pytest.mark.validated
def test_its_own_derivatives_can_be_the_input(run, bids, out, tmp_path):
    write_series(bids)
    assert run(QUICK) == 0
    assert run(QUICK, out, tmp_path / "again") == 0
    np.testing.assert_allclose(
        *(datasets.voxels(folder, "sub-01_model*param-fa*") for folder in (out, tmp_path / "again")), atol=1e-5
    )


def test_the_command_line_overrides_a_config_file(tmp_path):
    config = tmp_path / "study.toml"
    config.write_text(
        'estimator = ["wlls", "dodti"]\nrandom_seed = 4\nskip-preprocessing = true\n[weights]\ndodti = "w"', "utf-16"
    )
    settings = options.settings_of(
        options.parse(["a", "b", "participant", "--config-file", str(config), "--random-seed", "5"])
    )
    assert (settings.estimator, settings.random_seed, settings.skip_preprocessing) == (("wlls", "dodti"), 5, True)
    assert settings.weights == {"dodti": tmp_path / "w"}


@pytest.mark.parametrize("line", ['hmc-model = "fast"', "colour = 3", "config-version = 2", "= oops"])
def test_a_bad_config_file_is_refused_by_name(run, tmp_path, capsys, line):
    (tmp_path / "study.toml").write_text(line)
    assert run(more=["--config-file", tmp_path / "study.toml"]) == 65
    assert "study.toml" in capsys.readouterr().err


def test_help_loads_nothing_heavy():
    code = (
        "import sys, dtidl_bids.cli.app, dtidl_bids.cli.tools; print({'torch', 'numpy', 'nipype'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.skipif(os.getuid() == 0 and not shutil.which("setpriv"), reason="root can enter every folder")
def test_folders_that_it_does_not_need_may_be_closed(bids, out, tmp_path):
    write_series(bids)
    for closed in (
        tmp_path / "closed",
        bids / "sourcedata",
        bids / "derivatives",
        bids / "sub-02",
        bids / "sub-01/func",
    ):
        closed.mkdir(mode=0)
    names = ("HOME", "FSLDIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "TEMPLATEFLOW_HOME", "NUMBA_CACHE_DIR")
    environment = (
        os.environ
        | dict.fromkeys(names, f"{tmp_path}/closed")
        | {"PATH": f"{tmp_path}/closed/bin:{os.environ['PATH']}"}
    )
    rights = "-dac_override,-dac_read_search"
    before = ["setpriv", f"--bounding-set={rights}", f"--inh-caps={rights}"] * (os.getuid() == 0)
    options = f"{QUICK} --participant-label 01 --nprocs 1"
    code, _, errors = processes.finish(processes.start_cold(bids, out, options, before, env=environment))
    assert (code, errors) == (0, "")
