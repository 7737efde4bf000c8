"""`start`: one subject of 5,000. `slurm`: three subjects by job array and by nipype's plugin, on a running SLURM."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.common import command, header, row, run, run_parts, scratch
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.demo.dataset import acquire
from dtidl_bids.demo.phantom import make_phantom
from tests.support import datasets

SLURM = Path(__file__).parents[1] / "workflows" / "slurm"
OPTIONS = "--omp-nthreads 1 --stop-after maps"


def start():
    with scratch() as folder:
        originals = sorted(datasets.write_series(folder / "in", "sub-0_dwi").parent.iterdir())
        for number in range(1, 5000):
            (target := folder / "in" / f"sub-{number}" / "dwi").mkdir(parents=True)
            for path in originals:
                (target / path.name.replace("sub-0", f"sub-{number}")).hardlink_to(path)
        (folder / "in/participants.tsv").write_text("participant_id\n" + "".join(f"sub-{n}\n" for n in range(5000)))
        began = time.perf_counter()
        with subprocess.Popen(
            command(folder / "in", folder, "--participant-label 2500"), stdout=subprocess.PIPE, text=True
        ) as job:
            seconds = next(time.perf_counter() - began for line in job.stdout if line.startswith("sub-2500  read"))
            job.communicate()
    header("one subject of 5,000", "seconds")
    row("from the command to the end of its first step", f"{seconds:.1f}")


def slurm():
    """TMPDIR must be on a disk that the nodes share."""
    phantom, gradients = make_phantom(4.0), Gradients(*datasets.table())
    with scratch() as folder:
        bids, in_scanner = folder / "in", (gradients.bvals, gradients.bvecs @ datasets.cosines(phantom.affine).T)
        for number in range(3):
            data = acquire(phantom, gradients, np.zeros((7, 6)), 0, np.random.default_rng(number))
            datasets.write_series(bids, f"sub-{number}_dwi", in_scanner, data, phantom.affine)
        serial = run(bids, folder / "serial", OPTIONS)

        environment = {"DTIDL": f"{sys.executable} -m dtidl_bids", "RESOURCES": "--cpus-per-task=1 --mem=3G"}
        submit = [SLURM / "submit.sh", bids, folder / "array/out", "-w", folder / "array/work", *OPTIONS.split()]
        subprocess.run(submit, env=os.environ | environment, check=True)
        while subprocess.check_output(["squeue", "--me", "--noheader", "--name=dtidl-participant,dtidl-group"]):
            time.sleep(3)
        by_plugin = command(bids, folder / "plugin", f"{OPTIONS} --use-plugin {SLURM / 'plugin.yml'}")
        subprocess.run(by_plugin, stdout=subprocess.DEVNULL, check=True)

        header("3 subjects", "files", "the same bytes as a serial run's")
        for way in ("array", "plugin"):
            out, files = folder / way / "out", [path.relative_to(serial) for path in serial.glob("sub-*/dwi/*")]
            same = sum((out / name).read_bytes() == (serial / name).read_bytes() for name in files)
            row(way, len(files), same)
        if not (folder / "array/out/group_dwi.html").exists():
            raise SystemExit("the array's group job wrote no report")


if __name__ == "__main__":
    run_parts(start, slurm)
