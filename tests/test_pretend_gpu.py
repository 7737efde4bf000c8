"""The CUDA path on a pretend GPU, which has real numbers and CUDA's rules on mixing devices."""

import json
import multiprocessing
import os
import threading
import time
from typing import ClassVar

import numpy as np
import pytest
import torch
from torch.optim import adam

from dtidl_bids.base.errors import UsageError
from dtidl_bids.cli import app, tools
from dtidl_bids.compute.device import CPU, choose_device
from dtidl_bids.core.settings import NETWORKS
from dtidl_bids.demo.dataset import SIX_DIRECTIONS, acquire
from dtidl_bids.demo.phantom import make_phantom
from dtidl_bids.engine import gpu, workers
from tests.support import anatomy, datasets, real, sparing
from tests.support.datasets import ball, table, write_series

TWO_SHELLS = tuple(np.concatenate(parts) for parts in zip(table(12, 2), table(12, 0, 2000), strict=True))


@pytest.fixture
def cuda(monkeypatch):
    for name in ("device_count", "mem_get_info", "is_bf16_supported", "current_device"):
        monkeypatch.setattr(torch.cuda, name, getattr(torch.cuda, name))
    monkeypatch.setattr(adam, "_default_to_fused_or_foreach", adam._default_to_fused_or_foreach)
    sparing.limit_iterations(monkeypatch, 4)
    monkeypatch.setattr("dtidl_bids.preproc.motion.SETTLED", 1.0)
    sparing.track_only(monkeypatch, ["Left Corticospinal"])
    mode = real.yardstick("fakecuda").install()
    yield
    mode.__exit__(None, None, None)


@pytest.mark.real
def test_the_participant_level_runs_on_it(run, bids, out, cuda):
    phantom, rng = make_phantom(5.0), np.random.default_rng(0)
    in_scanner = SIX_DIRECTIONS.bvals, SIX_DIRECTIONS.bvecs @ datasets.cosines(phantom.affine).T
    write_series(
        bids, "sub-brain_dwi", in_scanner, acquire(phantom, SIX_DIRECTIONS, np.zeros((7, 6)), 0, rng), phantom.affine
    )
    encoding, data = {"TotalReadoutTime": 0.05, "B0FieldIdentifier": "f"}, ball(*TWO_SHELLS, snr=25)
    datasets.write_image(
        bids,
        "sub-ball_epi",
        datasets.sheared(data[..., 0]),
        datasets.grid(),
        encoding | {"PhaseEncodingDirection": "j"},
    )
    write_series(
        bids,
        "sub-ball_dwi",
        TWO_SHELLS,
        data,
        sidecar=encoding | {"PhaseEncodingDirection": "j-", "B0FieldSource": "f"},
    )
    assert run("--participant-label brain --skip-preprocessing --estimator wlls") == 0
    options = "--denoise-method mppca --unringing-method kellner --noddi dictionary --stop-after maps"
    assert run(f"--participant-label ball {options} --estimator wlls {' '.join(NETWORKS)}") == 0
    records = [json.loads(path.read_text()) for path in out.glob("logs/*/*_record.json")]
    assert [record["device"] for record in records] == ["cuda", "cuda"]
    assert np.median(datasets.voxels(out, "sub-ball*param-md_desc-dodti*")[6:14, 7:15, 5:11]) == pytest.approx(
        8e-4, rel=0.1
    )
    assert list(out.rglob("sub-brain*profiles*.csv"))
    assert list(out.rglob("sub-ball*fieldmap*"))


@pytest.mark.real
def test_the_t1w_is_aligned_and_gives_a_field_on_it(run, bids, out, cuda, monkeypatch):
    monkeypatch.setattr("dtidl_bids.registration.distortion.LEVELS", ((30.0, 2.5),))
    monkeypatch.setattr("dtidl_bids.registration.rigid.TURNS", ((0,),) * 3)
    monkeypatch.setattr("dtidl_bids.registration.rigid.REFINED_STARTS", 1)
    anatomy.copy_run(bids, "siemens_appa")
    assert run("--sdc-method anat --hmc-model none --bvec-check off --stop-after preproc --device cuda") == 0
    assert datasets.voxels(out, "*fieldmap").std() > 1
    assert list(out.rglob("*_xfm.txt"))


@pytest.mark.real
@pytest.mark.parametrize("method", [*NETWORKS, "medn"])
def test_training_runs_on_it(bids, tmp_path, cuda, monkeypatch, method):
    monkeypatch.setattr("dtidl_bids.training.pairs.PATCH", (10, 10, 10))
    monkeypatch.setattr("dtidl_bids.estimators.network.Network.patch", (10, 10, 10))
    write_series(bids, gradients=TWO_SHELLS, data=ball(*TWO_SHELLS, snr=25))
    words = f"train {method} {bids} --out {tmp_path}/x.safetensors --steps 2 --batch-size 1 --device cuda"
    assert tools.main(words.split()) == 0


def test_a_gpu_that_torch_counts_and_cannot_use_is_passed_over_or_refused(monkeypatch):
    def no_kernel(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available\nmore")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", no_kernel)
    device, warning = choose_device("auto")
    assert device == CPU
    assert "no kernel image is available" in warning
    with pytest.raises(UsageError, match=r"no kernel image.*driver 580"):
        choose_device("cuda")


def test_steps_take_turns_on_a_gpu_and_free_it(tmp_path, monkeypatch):
    events = []
    monkeypatch.setattr(torch.cuda, "empty_cache", lambda: events.append("freed"))

    def step():
        with gpu.turn([1, torch.device("cuda")], tmp_path):
            events.append("began")
            time.sleep(0.05)

    threads = [threading.Thread(target=step) for _ in range(2)]
    for action in ("start", "join"):
        for thread in threads:
            getattr(thread, action)()
    assert events == ["began", "freed"] * 2


def test_a_step_on_a_gpu_sums_in_a_fixed_order_and_one_on_the_cpu_is_left_alone(tmp_path, monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", "")
    monkeypatch.delenv("CUBLAS_WORKSPACE_CONFIG")
    with gpu.turn([torch.device("cuda")], tmp_path):
        assert torch.are_deterministic_algorithms_enabled()
        assert os.environ["CUBLAS_WORKSPACE_CONFIG"] == ":4096:8"
    with gpu.turn([CPU], tmp_path):
        assert not torch.are_deterministic_algorithms_enabled()


class ExclusiveWorker:
    """Ends each step at once. It refuses the GPU while another that has used it is alive, as the driver would."""

    holders: ClassVar[list] = []

    def __init__(self, *_):
        self.pipe, self.far_end = multiprocessing.Pipe()
        self.process, self.alive, self.verdict = self, True, None
        self.pipe.send = self.take

    def take(self, node):
        claim = workers._gpu_claim(node)
        held = [w for w in self.holders if w.alive and (w is not self or isinstance(claim, gpu.Lent))]
        if isinstance(claim, torch.device):
            self.holders.append(self)
        self.far_end.send("busy or unavailable" if claim and held else None)

    def is_alive(self):
        return self.alive

    def kill(self):
        self.alive = False


def test_one_process_at_a_time_holds_the_gpu(monkeypatch):
    monkeypatch.setattr(workers, "Worker", ExclusiveWorker)
    pool, cuda = workers.Workers(None, False), torch.device("cuda")
    assert pool.probe(cuda) == ""
    claims = [CPU, cuda, cuda, CPU, gpu.Lent(cuda), cuda, cuda]
    tasks, results = [pool._submit_job(workers._Call(print, claim)) for claim in claims], []
    while tasks:
        for task in [task for task in tasks if task in pool.busy]:
            results.append(pool._get_result(task)["traceback"])
            pool._clear_task(task)
            tasks.remove(task)
    assert results == [None] * len(claims)
    assert len(set(ExclusiveWorker.holders)) == 2


def test_the_command_leaves_the_probe_to_a_worker(bids, out, monkeypatch, capsys):
    write_series(bids)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr("dtidl_bids.compute.device.fault_of", lambda device: pytest.fail("the parent took the GPU"))
    assert app.main([str(bids), str(out), "participant", "--dry-run", "--skip-bids-validation"]) == 0
    assert torch.cuda.is_available() or "The CPU is used, because torch" in capsys.readouterr().out
