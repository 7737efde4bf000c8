"""The two promises, held against each release as git has it: programs keep working, and what users stored opens."""

import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from dtidl_bids.cli import app, options
from dtidl_bids.demo.dataset import SIX_DIRECTIONS, acquire
from dtidl_bids.demo.phantom import make_phantom
from dtidl_bids.derivatives.records import read_records
from dtidl_bids.inputs.text import read_toml
from dtidl_bids.qc.cohort import differences
from dtidl_bids.tracts.profiles import method_of
from dtidl_bids.tracts.rules import SHIPPED, parse_rules
from tests.support import datasets, interface, sparing, templates
from tests.support.datasets import ball, table, write_image, write_series

RELEASES = [
    "74ebb7f",
    "2084f9c",
]
ROOT = Path(__file__).parents[1]
TWO_SHELLS = tuple(np.concatenate(parts) for parts in zip(table(12, 2), table(12, 0, 2000), strict=True))
SPACE = "MNI152NLin2009cAsym"

pytestmark = pytest.mark.xdist_group("releases")


@dataclass
class Release:
    tree: Path
    folder: Path

    def commands(self, output):
        """Between them they write every kind of file but eddy's, from the release's own rules and weights."""
        folder, weights = self.folder, self.tree / "dtidl_bids/estimators/weights"
        shared = f"dtidl-bids {folder}/bids {output} participant -w {folder}/work --use-plugin {folder}/linear.yml"
        lines = [
            f"{shared} --skip-bids-validation --participant-label brain --skip-preprocessing --estimator wlls "
            f"--tract-rules {self.tree}/dtidl_bids/tracts/rules.toml --connectome-labels {folder}/labels.nii "
            f"--output-spaces {SPACE}:res-2",
            f"{shared} --skip-bids-validation --participant-label ball --denoise-method mppca "
            f"--unringing-method kellner --weights dodti={weights}/dodti.safetensors medn={folder}/medn.safetensors",
            f"dtidl-bids {folder}/bids {output} group",
            f"dtidl evaluate {folder}/bids/sub-ball/dwi/sub-ball_dwi.nii.gz {output}/evaluation --directions 6 "
            "--estimator wlls --noddi dictionary",
        ]
        return [line.split() for line in lines]


def write_inputs(folder):
    phantom, bids = make_phantom(4.0), folder / "bids"
    brain = acquire(phantom, SIX_DIRECTIONS, np.zeros((7, 6)), 0, np.random.default_rng(0))
    in_scanner = SIX_DIRECTIONS.bvals, SIX_DIRECTIONS.bvecs @ datasets.cosines(phantom.affine).T
    write_series(bids, "sub-brain_dwi", in_scanner, brain, phantom.affine)
    data, encoding = ball(*TWO_SHELLS, snr=25), {"TotalReadoutTime": 0.05, "B0FieldIdentifier": "pair"}
    forward = encoding | {"PhaseEncodingDirection": "j-", "B0FieldSource": "pair"}
    write_series(bids, "sub-ball_dwi", TWO_SHELLS, data, sidecar=forward)
    reverse = datasets.sheared(data[..., 0])
    write_image(bids, "sub-ball_dir-PA_epi", reverse, datasets.grid(), encoding | {"PhaseEncodingDirection": "j"})
    write_series(folder / "dense", "sub-ball_dwi", TWO_SHELLS, data)
    np.savez(
        folder / "arrays.npz",
        data=ball(*table(), snr=20),
        bvals=table()[0],
        bvecs=table()[1],
        voxel_size=2.0,
        mask=ball(*table())[..., 0] > 500,
    )
    nib.save(templates.halves(), folder / "labels.nii")
    templates.write_template(folder / "templates", SPACE, 0, millimetres=6)
    (folder / "linear.yml").write_text("plugin: Linear")


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    archive = ["git", "-C", ROOT, "archive", "-o", folder / "tree.tar", request.param]
    if not shutil.which("git") or subprocess.run(archive, capture_output=True, check=False).returncode:
        reason = f"this is no git clone that holds the release {request.param}"
        (pytest.fail if os.environ.get("DTIDL_REQUIRE_ALL") else pytest.skip)(reason)
    with tarfile.open(folder / "tree.tar") as tar:
        tar.extractall(folder / "tree", filter="data")
    write_inputs(folder)
    found = Release(folder / "tree", folder)
    training = f"dtidl train medn {folder}/dense --steps 5 --out {folder}/medn.safetensors".split()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TEMPLATEFLOW_HOME", str(folder / "templates"))
        script = [sys.executable, interface.__file__, folder, json.dumps([training, *found.commands(folder / "then")])]
        ended = subprocess.run(
            script, env=os.environ | {"PYTHONPATH": str(found.tree)}, capture_output=True, text=True, check=False
        )
        assert ended.returncode == 0, ended.stderr
        yield found


def test_its_flags_and_public_names_are_still_there(release):
    then = json.loads((release.folder / "interface.json").read_text())
    assert Path(then["package"]).is_relative_to(release.tree)
    assert len(then["offers"]) > 150
    assert not set(then["offers"]) - set(interface.interface())


def names_in(output):
    """Each file, with its columns or the keys of its JSON."""
    for path in (path for path in output.rglob("*") if path.is_file()):
        inner = []
        if path.suffix == ".json":
            inner = json.loads(path.read_text())
        elif path.suffix in (".tsv", ".csv"):
            inner = re.split("[\t,]", path.read_text().partition("\n")[0])
        yield from (f"{path.relative_to(output)} {name}" for name in ["", *inner])


def test_its_commands_write_the_same_names_from_its_rules_and_weights_and_reuse_none_of_its_work(
    release, out, capsys, monkeypatch
):
    sparing.limit_iterations(monkeypatch, 8)
    monkeypatch.setattr("dtidl_bids.preproc.motion.SETTLED", 1.0)
    assert set(interface.run_all(release.commands(out))) == {0}
    assert "reused" not in capsys.readouterr().out
    then = set(names_in(release.folder / "then"))
    for kind in (".trx", "connectome", f"space-{SPACE}", "noddi", "fieldmap", "mppca", "outliers", "fauncertainty"):
        assert any(kind in name for name in then), kind
    assert not then - set(names_in(out))


def test_its_derivatives_and_ratings_go_through_reports_and_group(release, out):
    then = release.folder / "then"
    shutil.copytree(then, out, ignore=shutil.ignore_patterns("*.html", "group_*", "nodes.csv", "CITATION.*"))
    (out / "group_ratings.tsv").write_text(
        "scan\trating\tcomment\trated_at\tformat_version\nsub-ball\treject\t'=no brain\t2026-01-02T03:04:05.000Z\t1\n"
    )
    for words in (["participant", "--reports-only"], ["group"]):
        assert app.main([str(release.folder / "bids"), str(out), *words]) == 0
    for page in ("sub-brain.html", "sub-ball.html"):
        before, now = ((folder / page).read_text() for folder in (then, out))
        assert now.count("<img") >= before.count("<img") > 5
    assert (out / "nodes.csv").read_bytes() == (then / "nodes.csv").read_bytes()
    before, now = (pd.read_csv(folder / "group_dwi.tsv", sep="\t", index_col="scan") for folder in (then, out))
    metrics = before.select_dtypes("number").columns.difference(["rating", "comment", "reasons"])
    pd.testing.assert_frame_equal(now[metrics], before[metrics])
    assert list(now.loc["sub-ball", ["rating", "comment"]]) == ["reject", "'=no brain"]


def test_a_cohort_that_mixes_its_profiles_with_todays_is_warned_of(release):
    (then,) = (record.facts() for record in read_records(release.folder / "then", "brain"))
    today = method_of([rule.corridor for rule in parse_rules(read_toml(SHIPPED))])
    now = then | {"steps": [step | {"Nodes": today} for step in then["steps"]]}
    assert list(differences([then, now])["Profile methods"].values()) == [["sub-brain"]] * 2


def test_its_weights_give_the_maps_that_they_gave(release):
    now = interface.fa_by_networks(release.folder / "arrays.npz", release.tree / "dtidl_bids/estimators/weights")
    then = np.load(release.folder / "fa.npy")
    assert then.max() > 0.5
    np.testing.assert_allclose(now, then, atol=1e-4)


def test_its_config_files_open(release):
    presets = {path.stem: path for path in (release.tree / "workflows/presets").glob("*.toml")}
    read = {name: options.parse(["a", "b", "participant", "--config-file", str(p)]) for name, p in presets.items()}
    assert read["preprocessed"].skip_preprocessing
    assert read["multi-shell"].noddi == "medn"
