import numpy as np
import pytest
import torch

from dtidl_bids.cli import tools
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.core.scan import Scan
from dtidl_bids.estimators import parameters
from dtidl_bids.estimators.network import Network
from dtidl_bids.estimators.published import PUBLISHED
from dtidl_bids.estimators.weights import NETWORKS, load_weights
from dtidl_bids.training import examples, loop, pairs, tensor_task
from dtidl_bids.training.heads import make_head
from dtidl_bids.training.muon import Muon
from tests.support import datasets
from tests.support.datasets import ball, table, write_series


@pytest.fixture
def train(bids, tmp_path, monkeypatch):
    for subject, run in (("01", 1), ("01", 2), ("02", 1)):
        write_series(bids, f"sub-{subject}_run-{run}_dwi", table(16), ball(*table(16), snr=40, seed=run))

    for kind in NETWORKS.values():
        monkeypatch.setattr(kind, "calibration_patches", 1)
    monkeypatch.setattr(tensor_task, "GROUPS_A_STEP", 2)
    for module, name in ((pairs, "PATCH"), (Network, "patch")):
        monkeypatch.setattr(module, name, (10, 10, 10))

    def command(method="superdti", options="", name="site", dataset=bids):
        path = tmp_path / f"{name}.safetensors"
        brief = "--steps 4 --batch-size 2 --validation-share 0 --teacher none"
        words = f"train {method} {dataset} --out {path} {brief} {options}"
        return tools.main(words.split()), path

    return command


@pytest.mark.parametrize("method", list(NETWORKS))
def test_fine_tuned_weights_load_in_the_pipeline(train, run, out, method):
    code, path = train(method)
    assert code == 0
    assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    site, start = load_weights(method, path), load_weights(method)
    assert site.checksum != start.checksum == site.training["started_from"]["checksum"]
    assert run(f"--skip-preprocessing --participant-label 02 --estimator {method} --weights {method}={path}") == 0
    assert datasets.sidecar_of(out, "*param-fa_*")["Model"]["Parameters"]["Weights"]["SHA256"] == site.checksum
    assert bool(list(out.rglob("*diffusivity*"))) == (method != "superdti")


def test_subjects_are_split_whole(train):
    subjects = load_weights("superdti", train(options="--validation-share 0.5")[1]).training["subjects"]
    assert sorted(subjects["training"] + subjects["validation"]) == ["bids/sub-01", "bids/sub-02"]
    assert len(subjects["validation"]) == 1


def test_a_resumed_run_ends_as_an_unbroken_one_and_the_seed_matters(train, monkeypatch, capsys):
    def checksum(**options):
        return load_weights("superdti", train(**options)[1]).checksum

    unbroken, save = checksum(name="unbroken"), loop._save

    def save_then_stop(checkpoint, network, optimiser, progress):
        save(checkpoint, network, optimiser, progress)
        if progress.step == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(loop, "CHECKPOINT_SECONDS", 0)
        patch.setattr(loop, "_save", save_then_stop)
        assert train()[0] == 130
    assert train(options="--seed 1")[0] == 65
    assert checksum() == unbroken
    assert "resuming" in capsys.readouterr().out
    assert checksum(name="other", options="--seed 1") != unbroken


def test_model_s_is_frozen_while_model_st_learns():
    (_, _, first), (_, whole, second) = NETWORKS["transformer"](8, 1, generation=1).training_phases()
    assert set(first.parameters()).isdisjoint(second.parameters())
    assert set(first.parameters()) | set(second.parameters()) == set(whole.parameters())


def test_weights_for_one_table_warn_on_another(train, run, bids, tmp_path, capsys):
    short = write_series(tmp_path / "short")
    code, path = train(options=f"--table {datasets.sibling(short, '.bvec')}")
    assert code == 0
    for dataset, warned in ((tmp_path / "short", False), (bids, True)):
        assert run(f"--skip-preprocessing --estimator superdti --weights superdti={path}", dataset) == 0
        assert ("trained for one gradient table" in capsys.readouterr().out) == warned


def test_derivatives_can_be_trained_on_and_short_scans_cannot(train, run, out, tmp_path, capsys):
    assert run("--denoise-method mppca --hmc-model none --stop-after preproc") == 0
    assert train(dataset=out, options="--teacher shipped")[0] == 0
    assert "gives no real pairs" in capsys.readouterr().out
    write_series(tmp_path / "short")
    assert train(dataset=tmp_path / "short")[0] == 65
    assert "no dense scan" in capsys.readouterr().err


def test_the_loop_learns():
    torch.manual_seed(0)
    network, target = torch.nn.Linear(16, 16), torch.randn(16, 16) / 8

    def loss(rng):
        inputs = torch.tensor(rng.standard_normal((64, 16), dtype=np.float32))
        return (network(inputs) - inputs @ target).square().mean()

    history = loop.train(network, [loop.Phase("fit", network, 150, 0.02, loss)], seed=0).history
    assert history[-1][2] < 0.02 * history[0][2]


def test_muon_agrees_with_torchs():
    torch.manual_seed(0)
    start, gradients = torch.randn(48, 20), torch.randn(3, 48, 20)
    ours, theirs = start.clone(), start.clone()
    optimisers = (
        Muon([ours], torch.float32),
        torch.optim.Muon([theirs], weight_decay=0.02, adjust_lr_fn="match_rms_adamw"),
    )
    for gradient in gradients:
        for matrix, optimiser in zip((ours, theirs), optimisers, strict=True):
            matrix.grad = gradient.clone()
            optimiser.step()
    assert (ours - theirs).norm() < 0.05 * (theirs - start).norm()


def test_a_real_pairs_target_is_turned_with_its_input_and_shares_none_of_its_noise():
    head = make_head("a", Scan(ball(*table(30), snr=30), datasets.grid(), Gradients(*table(30))))
    draws = (
        examples.draw_batch([head], examples.Protocols(6, 6), 1, (12, 12, 12), np.random.default_rng(n), "cpu")
        for n in range(12)
    )
    pairs_seen = [batch for batch in draws if batch.real]
    assert len(pairs_seen) > 3
    for batch in pairs_seen:
        scan, inside = batch.measurement, batch.measurement.mask[0, 0] > 0
        plain = parameters.mix(parameters.least_squares(scan.design), parameters.log_signal(scan))
        ours, target, truth = (maps[0, 2:, inside] for maps in (plain, batch.target, batch.truth))
        assert (ours - target).mean(dim=1).norm() < 0.2 * truth.mean(dim=1).norm()
        assert np.corrcoef((ours - truth).flatten(), (target - truth).flatten())[0, 1] < 0.2


@pytest.mark.parametrize("method", list(PUBLISHED))
def test_the_papers_networks_train_and_run_and_those_of_one_table_refuse_another(
    train, run, tmp_path, monkeypatch, capsys, method
):
    kind, short = PUBLISHED[method], write_series(tmp_path / "short")
    monkeypatch.setattr(kind, "size", kind.size | {"width": 16})
    code, path = train(method, f"--size paper --steps 2 --table {datasets.sibling(short, '.bvec')}")
    assert code == 0
    assert type(load_weights(method, path).network) is kind
    options = f"--skip-preprocessing --estimator {method} --weights {method}={path}"
    assert run(options, tmp_path / "short") == 0
    if kind.tied:
        write_series(tmp_path / "short", gradients=(table()[0], table()[1] @ datasets.OBLIQUE))
        assert run(options, tmp_path / "short") == 65
        assert "serve one table" in capsys.readouterr().err
