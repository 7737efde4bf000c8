"""What goes wrong on a cluster."""

import os
import re
import shutil
import signal
from pathlib import Path

import numpy as np
import psutil
import pytest

from dtidl_bids.derivatives.records import read_records
from dtidl_bids.engine.plugins import Budget
from tests.support import datasets
from tests.support.datasets import ball, table, write_series
from tests.support.processes import ends, finish, isolated, start, start_cold, wait_for, workers

QUICK = "--skip-preprocessing --nprocs 1 --estimator wlls"


def write_subjects(bids, count):
    return [write_series(bids, f"sub-{n}_dwi", data=ball(*table(), snr=25, seed=n)) for n in range(1, count + 1)]


def derivatives(out):
    return {path.relative_to(out): path.read_bytes() for path in out.glob("sub-*/**/*") if path.is_file()}


def step_began(out, step, subject=1):
    return lambda: any(Path(f"{out}-work").glob(f"*/scans/sub-{subject}/{step}/_node.pklz"))


def test_killed_again_and_again_it_ends_with_the_same_files_and_leaves_no_orphan(run, bids, out, tmp_path):
    write_subjects(bids, 1)
    assert run("--nprocs 1", output=tmp_path / "undisturbed") == 0
    for moment in (step_began(out, "align"), step_began(out, "write_dodti")):
        process = start(bids, out, "--nprocs 1")
        wait_for(moment, process)
        (worker,) = workers(process)
        process.kill()
        # This returns only when the worker, too, has let go of the streams.
        finish(process)
        assert ends(worker)
        assert not derivatives(out)
    code, printed, _ = finish(start(bids, out, "--nprocs 1"))
    assert code == 0
    assert re.search(r"align +reused", printed)
    assert derivatives(out) == derivatives(tmp_path / "undisturbed")


def test_a_scan_cut_off_while_it_is_published_does_not_pass_for_finished(run, bids, out, monkeypatch):
    write_subjects(bids, 1)
    assert run(QUICK) == 0
    expected, copy = derivatives(out), shutil.copyfile

    def interrupted(source, target):
        if "param-fa" in source.name:
            # As a kill would leave it.
            copy(source, target.with_name(f".partial-0123abcd-{source.name}"))
            raise KeyboardInterrupt
        copy(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "copyfile", interrupted)
        assert run(QUICK) == 130
    assert "interrupted" in read_records(out, "1")[0].error
    assert run(QUICK) == 0
    assert (read_records(out, "1")[0].error, derivatives(out)) == (None, expected)


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_bytes(b"")])
def test_a_work_folder_that_lost_files_is_mended(run, bids, out, tmp_path, damage):
    write_subjects(bids, 1)
    assert run(QUICK) == 0
    expected = derivatives(out)
    for victim in ("rough_mask/value.pickle", "write_wlls/derivatives/*param-fa*.gz", "measure_input/result_*.pklz"):
        damage(datasets.one(tmp_path / "work földer", victim))
    assert run(f"{QUICK} dodti") == 0
    assert expected.items() - derivatives(out).items() <= {item for item in expected.items() if "_qc" in item[0].name}


def test_a_killed_worker_fails_its_step_by_name_and_the_next_subject_finishes(bids, out):
    write_subjects(bids, 2)
    process = start(bids, out, "--nprocs 1 --estimator wlls")
    wait_for(step_began(out, "align"), process)
    workers(process)[0].send_signal(signal.SIGKILL)
    code, _, errors = finish(process)
    assert code == 75, errors
    assert re.fullmatch(r"error: .*sub-1_dwi.nii.gz: step align was killed.*memory.*\n", errors)
    assert [path.name for path in out.glob("sub-*/")] == ["sub-2"]


def test_a_step_that_passes_mem_is_stopped(bids, out):
    write_subjects(bids, 1)
    code, _, errors = finish(start(bids, out, f"{QUICK} --mem 300M"))
    assert code == 75, errors
    assert re.fullmatch(r"error: .*step read was stopped at the 0.293 GB that --mem allows.*\n", errors)


@pytest.mark.parametrize(
    ("budget", "expected"),
    [((16, 4, 100, None), 4), ((16, 4, 7, None), 2), ((16, 4, 100, 7), 2), ((3, 2, 1, None), 1)],
)
def test_steps_run_side_by_side_only_as_far_as_cores_and_memory_allow(budget, expected):
    assert Budget(*budget).workers(step_gb=3) == expected


def test_one_thread_is_one_thread_in_every_process(bids, out, tmp_path):
    write_subjects(bids, 1)
    # Reading a config file loads numpy before the thread count is known.
    (tmp_path / "one.toml").write_text("nprocs = 1")
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    process, busy = start_cold(bids, out, f"--config-file {tmp_path / 'one.toml'}", env=environment), {}
    wait_for(step_began(out, "write_quality"), process)
    for member in (psutil.Process(process.pid), *workers(process)):
        busy[member] = sorted((thread.user_time for thread in member.threads()), reverse=True)
    assert finish(process)[0] == 0
    assert len(busy) == 2
    assert all(sum(seconds[1:]) < 0.1 * seconds[0] for seconds in busy.values()), busy


@pytest.mark.mount
@pytest.mark.parametrize(("folder", "size"), [("out-work", "600k"), ("out", "200k")])
def test_a_full_disk_is_one_clear_error(bids, out, tmp_path, folder, size):
    write_subjects(bids, 1)
    (tmp_path / folder).mkdir()
    small = isolated(f"mount -t tmpfs -o size={size} tmpfs {tmp_path / folder}")
    code, _, errors = finish(start_cold(bids, out, f"{QUICK} --skip-bids-validation", small))
    assert code == 73
    assert re.fullmatch(rf"error: .*/{folder}/.*No space left on device.*\n", errors)


@pytest.mark.mount
def test_it_runs_with_a_read_only_home_and_no_network(demo):
    folder, _, errors = demo
    assert errors == ""
    assert datasets.one(folder / "derivatives", "*profiles_tractography.csv").stat().st_size


def test_eight_jobs_in_one_folder_give_what_eight_serial_runs_give(run, bids, out, linear, tmp_path):
    write_subjects(bids, 7)
    options = "--nprocs 1 --hmc-model none --estimator wlls"
    # The two for the same subject have workers; the others save starting one.
    ways = ["1", "1", *(f"{n} {' '.join(linear)}" for n in range(2, 8))]
    jobs = [start(bids, out, f"{options} --participant-label {way}") for way in ways]
    assert [finish(job)[::2] for job in jobs] == [(0, "")] * 8
    assert run(options, output=tmp_path / "serial") == 0
    assert derivatives(out) == derivatives(tmp_path / "serial")
    assert len(list(out.glob("sub-*.html"))) == 7
    assert len({datasets.voxels(out / f"sub-{n}", "*param-fa_*").sum() for n in range(1, 8)}) == 7


def test_steps_side_by_side_give_the_serial_result_and_survive_a_bad_subject(run, bids, out, tmp_path):
    _, bad = write_subjects(bids, 2)
    write_series(bids, bad.name.split(".")[0], data=np.zeros((20, 22, 16, 7)))
    code, _, errors = finish(start(bids, out, "--nprocs 2 --omp-nthreads 1"))
    assert (code, errors.count("\n")) == (65, 1), errors
    assert run("--participant-label 1 --nprocs 1", output=tmp_path / "serial") == 0
    assert derivatives(out) == derivatives(tmp_path / "serial")


def test_nipype_asks_no_server_for_updates():
    import nipype

    assert os.environ["NIPYPE_NO_ET"]
    assert nipype.interfaces.base.BaseInterface._etelemetry_version_data is None


@pytest.mark.parametrize(("scans", "memory_gb", "threads"), [(1, 100, 8), (3, 100, 5), (50, 100, 1), (50, 13, 4)])
def test_a_cohort_shares_the_cores_among_as_many_scans_as_memory_allows(scans, memory_gb, threads):
    assert Budget(16, 8, memory_gb, None).shared_among(scans, step_gb=3).threads == threads
