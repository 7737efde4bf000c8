from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dtidl_bids.cli import tools
from dtidl_bids.compute.device import CPU
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.noddi.fit import fit_voxels
from dtidl_bids.noddi.model import Diffusivities
from dtidl_bids.training import medn_cache, noddi_task
from tests.support import datasets, watson
from tests.support.datasets import ball, table, write_series

TWO_SHELLS = tuple(np.concatenate(parts) for parts in zip(table(15, 3), table(15, 0, 2000), strict=True))
TISSUE = (0.6, 0.1, 0.15)
ADULT = Diffusivities()


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr(medn_cache, "STEPS", 5)
    monkeypatch.setattr(noddi_task, "VOXELS_PER_TABLE", 50)


def write_noddi_ball(root, name="sub-01_dwi", gradients=TWO_SHELLS):
    data = ball(*table())[..., :1] * watson.signal(*TISSUE, datasets.OBLIQUE[:, 0], *gradients)
    return write_series(root, name, gradients, np.abs(data + np.random.default_rng(0).normal(0, 15, data.shape)))


def test_it_learns_a_protocol_and_heeds_each_subjects_own_directions(tmp_path, monkeypatch):
    monkeypatch.setattr(medn_cache, "STEPS", 300)
    monkeypatch.setattr(noddi_task, "VOXELS_PER_TABLE", 3000)
    planned, rng = Gradients(*TWO_SHELLS), np.random.default_rng(0)
    turned = planned.rotated(Rotation.from_rotvec(rng.normal(0, 0.15, (len(planned), 3))).as_matrix())
    path, weights = medn_cache.cached_medn(tmp_path, planned, (20, 60), ADULT, 0, CPU)
    assert medn_cache.cached_medn(tmp_path, turned, (15, 80), ADULT, 0, CPU)[0] == path
    signal = np.array(
        [watson.signal(*TISSUE, axis, turned.bvals, turned.bvecs) for axis in rng.standard_normal((100, 3))]
    )
    heeded, ignored = (fit_voxels(signal.astype(np.float32), t, weights.network, ADULT, CPU) for t in (turned, planned))
    assert (np.abs(heeded[:, :3] - TISSUE).mean(axis=0) < 0.04).all()
    assert np.abs(heeded[:, :3] - TISSUE).mean() < 0.8 * np.abs(ignored[:, :3] - TISSUE).mean()


def test_jobs_at_once_train_once_and_a_noisier_scan_or_other_diffusivity_trains_anew(tmp_path, brief, monkeypatch):
    trainings, train = [], medn_cache.train_for_protocol
    monkeypatch.setattr(medn_cache, "train_for_protocol", lambda *arguments: trainings.append(train(*arguments)))

    def job(snr=(20, 60), diffusivities=ADULT):
        return medn_cache.cached_medn(tmp_path, Gradients(*TWO_SHELLS), snr, diffusivities, 0, CPU)[1]

    with ThreadPoolExecutor(4) as pool:
        assert len({result.checksum for result in pool.map(lambda _: job(), range(4))}) == 1
    assert len(trainings) == 1
    assert job(snr=(5, 20)).training["snr"][0] <= 5
    job(diffusivities=Diffusivities(1.1e-3))
    assert len(trainings) == 3


def test_a_multi_shell_cohort_gets_noddi_by_default_from_one_network(run, bids, out, brief):
    write_noddi_ball(bids, "sub-01_dwi")
    write_noddi_ball(bids, "sub-02_dwi", (TWO_SHELLS[0] + 5, TWO_SHELLS[1] @ datasets.OBLIQUE))
    assert run("--skip-preprocessing --estimator wlls") == 0
    assert len(list((out / "models").glob("*.safetensors"))) == 1
    for name in ("icvf", "isovf", "odi", "rmse"):
        assert 0 <= datasets.voxels(out, f"sub-02_model-noddi_param-{name}_desc-medn_dwimap").max() <= 1
    assert "Orientation dispersion" in (out / "sub-01.html").read_text()


def test_the_dictionary_by_name_gives_the_planted_tissue(run, bids, out):
    write_noddi_ball(bids)
    assert run("--skip-preprocessing --estimator wlls --noddi dictionary") == 0
    found = [
        np.median(datasets.voxels(out, f"*param-{name}_desc-dictionary*")[6:14, 6:14, 5:11])
        for name in ("icvf", "isovf", "odi")
    ]
    np.testing.assert_allclose(found, TISSUE, atol=0.04)


def test_one_shell_is_skipped_by_auto_and_an_error_by_name(run, bids, out, capsys):
    write_series(bids, gradients=table(20))
    assert run("--skip-preprocessing --estimator wlls") == 0
    assert "NODDI needs two or more shells" in (out / "sub-01.html").read_text()
    assert run("--noddi medn") == 65
    assert "sub-01_dwi.nii.gz: --noddi medn cannot run" in capsys.readouterr().err


def test_it_trains_on_dense_scans_for_a_shorter_table_and_refuses_another(run, bids, out, tmp_path, capsys):
    write_noddi_ball(
        bids, gradients=tuple(np.concatenate(p) for p in zip(table(30, 3), table(40, 0, 2000), strict=True))
    )
    short, weights = write_noddi_ball(tmp_path / "short"), tmp_path / "site.safetensors"
    words = f"train medn {bids} --out {weights} --steps 100 --table {datasets.sibling(short, '.bvec')}"
    assert tools.main(words.split()) == 0
    options = f"--skip-preprocessing --estimator wlls --weights medn={weights}"
    assert run(options, tmp_path / "short") == 0
    assert np.median(datasets.voxels(out, "*param-icvf*")[6:14, 6:14, 5:11]) == pytest.approx(TISSUE[0], abs=0.04)
    assert run(options) == 65
    assert "site.safetensors: it was trained for" in capsys.readouterr().err


def test_evaluate_covers_noddi(bids, out, brief):
    words = f"evaluate {write_noddi_ball(bids)} {out} --directions 6 --estimator wlls"
    assert tools.main(words.split()) == 0
    found = datasets.columns(out / "evaluation_noddi.tsv")
    assert found["method"] == ("medn", "dictionary")
    assert 0 < float(found["icvf_mae"][1]) < 0.05
    assert "icvf error" in (out / "evaluation.html").read_text()
