"""The presets and job scripts in workflows/."""

import os
import subprocess
from pathlib import Path

import pytest

from dtidl_bids.engine.plugins import read_plugin
from tests.support.datasets import directions, table, write_series

WORKFLOWS = Path(__file__).parents[2] / "workflows"
PLANS = {
    "clinical-6-directions.toml": ("tensor wlls: asked", "tensor dodti: asked", "denoising none"),
    "multi-shell.toml": ("NODDI medn: asked", "denoising mppca: asked"),
    "preprocessed.toml": ("motion and eddy currents none: --skip-preprocessing",),
}
# Runs a job at once, task by task, and notes what it was asked.
SBATCH = """#!/bin/bash
echo "$*" >>"$CALLS"
last=0
while [[ $1 == --* ]]; do [[ $1 != --array=* ]] || last=${1##*-}; shift; done
for task in $(seq 0 "$last"); do SLURM_ARRAY_TASK_ID=$task bash "$@"; done
echo '77;cluster'
"""


def install(folder, name, script):
    (folder / name).write_text(script)
    (folder / name).chmod(0o755)


@pytest.mark.parametrize("preset", sorted(WORKFLOWS.glob("presets/*")), ids=lambda path: path.name)
def test_each_preset_gives_its_plan(run, bids, capsys, preset):
    write_series(bids, "sub-01_run-1_dwi", table(20))
    write_series(bids, "sub-01_run-2_dwi", (table(20, 0, 2000)[0], directions(20)))
    assert run("--dry-run", more=["--config-file", preset]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert all(step in printed for step in PLANS[preset.name])


def test_the_plugin_file_is_read(tmp_path, monkeypatch):
    install(tmp_path, "sbatch", SBATCH)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert read_plugin(WORKFLOWS / "slurm" / "plugin.yml").submits_jobs


def test_the_array_takes_each_subject_once_and_the_group_job_follows(tmp_path):
    bids, out, calls, commands = (tmp_path / name for name in ("my data", "out", "calls", "commands"))
    for name in ("sub-01_dwi", "sub-02_ses-a_dwi", "sub-03_dwi"):
        write_series(bids, name)
    (bids / "sub-04" / "anat").mkdir(parents=True)
    install(tmp_path, "sbatch", SBATCH)
    install(tmp_path, "dtidl-bids", f'#!/bin/bash\nIFS="|"; echo "$*" >>{commands}')
    environment = {"PATH": f"{tmp_path}{os.pathsep}{os.defpath}", "CALLS": str(calls), "MAX_TASKS": "2"}
    subprocess.run([WORKFLOWS / "slurm" / "submit.sh", bids, out, "--noddi", "none"], env=environment, check=True)
    assert commands.read_text().splitlines() == [
        f"{bids}|{out}|participant|--noddi|none|--participant-label|sub-01|sub-03",
        f"{bids}|{out}|participant|--noddi|none|--participant-label|sub-02",
        f"{bids}|{out}|group",
    ]
    assert "--dependency=afterany:77 " in calls.read_text().splitlines()[1]
