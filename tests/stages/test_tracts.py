"""Tractometry through the command, on the demo's simulated head."""

import csv

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import requests
from nibabel.affines import apply_affine
from scipy import ndimage
from trx import trx_file_memmap

from dtidl_bids.cli import app
from dtidl_bids.core.frames import grid_in_mm
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.core.scan import Scan
from dtidl_bids.demo.phantom import make_phantom
from dtidl_bids.derivatives.records import read_records
from dtidl_bids.qc.verdict import judge
from dtidl_bids.registration import template
from dtidl_bids.tracts import tracking
from dtidl_bids.tracts.fibres import Fibres, with_crossings
from tests.support import anatomy, atlas, datasets, templates

SHIFT = np.array([8.0, -6.0, 4.0])


@pytest.fixture
def again(demo, out, linear):
    """The demo's own command, whose finished steps are reused."""
    words = [demo[0] / "bids", out, "participant", "--estimator", "auto", "wlls", "-w", demo[0] / "work", *linear]
    return lambda *options: app.main([str(word) for word in (*words, "--skip-bids-validation", *options)])


def test_the_demo_says_that_it_is_simulated_and_ends_with_the_reports_path(demo):
    folder, printed, _ = demo
    assert "simulated" in printed.splitlines()[0]
    assert printed.splitlines()[-1] == f"report: {folder / 'derivatives' / 'sub-demo.html'}"
    assert "FA along each tract" in (folder / "derivatives" / "sub-demo.html").read_text()


def test_the_demos_tracts_are_found_each_on_its_own_side(demo):
    file = trx_file_memmap.load(str(datasets.one(demo[0] / "derivatives", "*bundles_tractography.trx")))
    assert set(atlas.CLASSIC) <= set(file.groups)
    for name, numbers in file.groups.items():
        x = file.streamlines[np.array(numbers)].get_data()[:, 0].mean()
        assert np.sign(np.trunc(x / 5)) == {"Left": -1, "Right": 1}.get(name.split()[0], 0), name
    assert all(line[0, 2] < line[-1, 2] for line in file.streamlines[np.array(file.groups["Left Corticospinal"])])
    file.close()


def test_profiles_have_100_nodes_of_every_map(demo):
    output = demo[0] / "derivatives"
    rows = list(csv.DictReader(datasets.one(output, "*profiles_tractography.csv").read_text().splitlines()))
    assert list(rows[0])[:7] == ["tractID", "nodeID", "dti_fa", "dti_md", "dti_ad", "dti_rd", "dti_fa_wlls"]
    arcuate = [row for row in rows if row["tractID"] == "Left Arcuate"]
    assert [int(row["nodeID"]) for row in arcuate] == list(range(100))
    assert 0.5 < np.median([float(row["dti_fa"]) for row in arcuate]) < 0.85


def test_a_users_rules_and_labels_are_used(again, out, tmp_path):
    rules = tmp_path / "rules.toml"
    rules.write_text(
        '["Stem"]\npaired = true\nthrough = [{ x = [-20, -1], z = -22 }, { x = [-35, -10], z = 30 }]\n', "utf-8-sig"
    )
    nib.save(templates.halves(), tmp_path / "halves.nii")
    options = "--tract-rules", rules, "--connectome-labels", tmp_path / "halves.nii", "--tract-formats", "tck"
    assert again(*options) == 0
    assert len(list(out.rglob("sub-demo_tract-*Stem_tractography.tck"))) == 2
    assert datasets.sidecar_of(out, "*profiles_tractography")["NodePlacement"]["Left Stem"] == "end to end"
    table = datasets.columns(datasets.one(out, "*bundles_tractography.tsv"))
    assert (table["tractID"], table["status"]) == (("Left Stem", "Right Stem"), ("found", "found"))
    counts, fa = (datasets.columns(datasets.one(out, f"*desc-{name}_connectome.tsv")) for name in ("count", "fa"))
    assert counts["1"][1] == counts["2"][0]
    assert int(counts["1"][1]) > 1000
    assert 0.3 < float(fa["1"][1]) < 0.8


def test_an_atlas_is_carried_to_the_scan_and_the_group_level_joins_the_tables(again, demo, out, tmp_path):
    affine, (x, _, z) = np.diag([-4.0, 4, 4, 1]), np.indices((48, 56, 46))
    affine[:3, 3] = 94, -126, -72
    inside = template.mni_brain(x.shape, affine)
    stack = np.stack([inside & (x > 23), inside & (z > 25), inside & False], axis=-1)
    nib.save(nib.Nifti1Image(stack.astype(np.uint8), affine), tmp_path / "my_parts.nii.gz")
    (tmp_path / "my_parts.txt").write_text("left half\ntop\nnothing\n")
    assert again("--atlases", tmp_path / "my_parts.nii.gz") == 0
    found = pd.read_csv(datasets.one(out, "*seg-myparts_scalarstats.tsv"), sep="\t", index_col="name")
    labels, fa = nib.load(datasets.one(out, "*seg-myparts_dseg.nii.gz")), datasets.voxels(out, "*param-fa_desc-dodti*")
    top, left = (labels.get_fdata() == index for index in (2, 1))
    assert apply_affine(labels.affine, np.argwhere(left))[:, 0].max() < 4
    assert apply_affine(labels.affine, np.argwhere(top))[:, 2].min() > 22
    expected = [top.sum(), fa[top].mean(), np.median(fa[top]), fa[top].std()]
    assert list(found.loc["top", ["voxels", "dti_fa_mean", "dti_fa_median", "dti_fa_sd"]]) == pytest.approx(
        expected, 1e-4
    )
    assert found.loc["left half", "voxels"] == pytest.approx(left.sum() + top.sum() / 2, rel=0.03)
    assert found.loc["nothing"].drop("index").isna().all()
    assert app.main([str(demo[0] / "bids"), str(out), "group"]) == 0
    joined = pd.read_csv(out / "regions.csv", index_col=["atlas", "region"])["dti_fa_mean"]
    assert joined["myparts", "top"] == found.loc["top", "dti_fa_mean"]
    assert joined["tracts", "Left Corticospinal"] > joined["tracts", "White matter"] > joined["myparts", "left half"]


def test_maps_land_on_each_templates_own_anatomy(again, out, tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "templates"))
    spaces = {"MNI152NLin2009cAsym": SHIFT / 4, "Shifted": SHIFT}
    for name, shift in spaces.items():
        templates.write_template(tmp_path / "templates", name, shift)
    assert again("--stop-after", "maps", "--output-spaces", *(f"{name}:res-2" for name in spaces)) == 0
    phantom = make_phantom(3.0)
    voxels = np.argwhere(phantom.brain)
    for name, shift in spaces.items():
        image = nib.load(
            datasets.one(out, f"sub-demo_space-{name}_res-2_model-tensor_param-md_desc-dodti_dwimap.nii.gz")
        )
        there = np.rint(apply_affine(np.linalg.inv(image.affine), apply_affine(phantom.affine, voxels) + shift)).astype(
            int
        )
        found = image.get_fdata()[tuple(there.T)]
        assert np.corrcoef(found[found > 0], phantom.tensors[phantom.brain][found > 0] @ [1, 0, 0, 1, 0, 1])[0, 1] > 0.7
        native = datasets.one(out, "sub-demo_model-tensor_param-md_desc-dodti_dwimap.nii.gz")
        there, back = (datasets.one(out, f"*from-{pair}_*.h5") for pair in (f"dwiref_to-{name}", f"{name}_to-dwiref"))
        inner = ndimage.binary_erosion(image.get_fdata() > 0, iterations=3)
        by_itk = anatomy.by_itk(native, there, image.get_filename())
        np.testing.assert_allclose(by_itk[inner], image.get_fdata()[inner], atol=1e-6)
        points = apply_affine(phantom.affine, voxels[::200])
        assert np.abs(anatomy.points_by_itk(there, anatomy.points_by_itk(back, points)) - points).mean() < 0.25
    points = anatomy.points_by_itk(datasets.one(out, "*from-MNI152NLin2009aSym_*.h5"), points)
    assert (
        np.abs(
            anatomy.points_by_itk(there, points + SHIFT)
            - anatomy.points_by_itk(datasets.one(out, "*to-MNI152NLin2009aSym_*.h5"), points)
        ).mean()
        < 0.5
    )


def test_an_empty_cache_with_no_network_stops_the_plan_with_the_command_that_fills_it(
    run, bids, out, tmp_path, monkeypatch, capsys
):
    def offline(*arguments, **options):
        raise requests.ConnectionError

    monkeypatch.setattr(requests, "get", offline)
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "empty"))
    datasets.write_series(bids)
    assert run("--output-spaces MNI152NLin2009cAsym:res-2") == 66
    assert "api.get('MNI152NLin2009cAsym'" in capsys.readouterr().err
    assert not out.exists()


def test_tracts_beyond_a_slab_are_called_so_and_a_thinner_one_skips_the_stage(demo, run, bids, out):
    data, affine, *table = datasets.read_series(datasets.one(demo[0] / "derivatives", "*preproc_dwi.nii.gz"))
    for label, bottom in (("top", 27), ("thin", 45)):
        lifted = affine @ nib.affines.from_matvec(np.eye(3), [0, 0, bottom])
        datasets.write_series(bids, f"sub-01_acq-{label}_dwi", tuple(table), data[:, :, bottom:], lifted)
    assert run("--skip-preprocessing") == 0
    found = datasets.columns(datasets.one(out, "*bundles_tractography.tsv"))
    status = dict(zip(found["tractID"], found["status"], strict=True))
    assert (status["Left Corticospinal"], status["Left Cingulum Cingulate"]) == ("outside the field of view", "found")
    profiled = pd.read_csv(datasets.one(out, "*profiles_tractography.csv"))["tractID"]
    assert set(profiled) == {name for name in status if status[name] != "outside the field of view"}
    regions = pd.read_csv(datasets.one(out, "*seg-tracts_scalarstats.tsv"), sep="\t", index_col="name")
    assert regions.loc["Left Corticospinal", ["voxels", "dti_fa_mean"]].isna().all()
    assert 0.3 < regions.loc["White matter", "in_view"] < 0.9
    assert "too thin to register" in (out / "sub-01.html").read_text()


def test_a_lesion_and_a_signal_void_are_told_on_top_and_only_the_void_marks_the_scan(demo, run, bids, out, tmp_path):
    data, affine, *table = datasets.read_series(datasets.one(demo[0] / "derivatives", "*preproc_dwi.nii.gz"))
    places = grid_in_mm(data.shape[:3], affine)
    lesion, void = (np.linalg.norm(places - at, axis=-1) < mm for at, mm in (([-24, -17, 14], 15), ([56, -35, 5], 38)))
    data = anatomy.with_fluid(data, table[0], lesion, data[..., 0] > data[..., 0].mean())
    data[void] = np.random.default_rng(0).rayleigh(10, data[void].shape)
    datasets.write_series(bids, gradients=tuple(table), data=data, affine=affine)
    anatomy.write_volume(tmp_path / "masks/sub-01/dwi/sub-01_label-L_mask.nii.gz", lesion, affine)
    assert (
        run("--skip-preprocessing --estimator wlls --bvec-check off", more=["--derivatives", tmp_path / "masks"]) == 0
    )

    tracts = pd.read_csv(datasets.one(out, "*bundles_tractography.tsv"), sep="\t", index_col="tractID")
    assert tracts.loc["Left Corticospinal", "status"] == "interrupted"
    assert tracts.loc["Left Corticospinal", "disconnection"] > 0.9
    assert 0.1 < tracts.loc["Left Corticospinal", "lesion_share"] < 0.4
    assert tracts.loc["Right Corticospinal", "disconnection"] == 0
    regions = pd.read_csv(datasets.one(out, "*seg-tracts_scalarstats.tsv"), sep="\t", index_col="name")["dti_fa_mean"]
    assert regions["Left Corticospinal"] < regions["Right Corticospinal"]
    assert np.isnan(regions["Right Posterior Arcuate"]) and regions["Left Posterior Arcuate"] > 0.3
    nodes = pd.read_csv(datasets.one(out, "*profiles_tractography.csv"), index_col="tractID")["dti_fa"]
    assert nodes["Left Corticospinal"].count() == 100
    assert 20 < nodes["Right Inferior Longitudinal"].count() < 80

    (record,) = read_records(out, "01")
    verdict = judge(record.metrics, record.error, record.doubts, record.faults)
    assert (verdict.level, [reason.split(":")[0] for reason in verdict.reasons]) == ("check", ["Signal"])
    page = (out / "sub-01.html").read_text()
    assert page.index("The lesion hits: ") < page.index("<h3>")


def test_a_ball_is_no_brain_and_gets_no_tracts(run, bids, out, capsys):
    datasets.write_series(bids, affine=datasets.grid(6))
    assert run("--skip-preprocessing --estimator wlls") == 0
    assert "registration to the template failed" in capsys.readouterr().out
    assert not list(out.rglob("*tractography*"))


def test_tracking_repeats_with_its_seed_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(tracking, "SEEDS", 500)
    affine, axis = datasets.grid(2, (20, 10, 30)), np.array([0.6, 0.8, 0.0])
    fibres = Fibres(np.broadcast_to(axis, (30, 30, 8, 1, 3)), np.full((30, 30, 8), 0.6), affine)
    first, same, other = (tracking.track(fibres, seed, threads) for seed, threads in ((0, 1), (0, 2), (1, 2)))
    np.testing.assert_array_equal(first.points, same.points)
    assert not np.array_equal(first.points, other.points)
    spans = first.ends[1] - first.ends[0]
    assert np.abs(spans / np.linalg.norm(spans, axis=1, keepdims=True) @ datasets.cosines(affine) @ axis).min() > 0.998


def test_csd_finds_both_fibres_of_a_crossing():
    bvals, bvecs = datasets.table(60, b=2000)
    along_x, along_y = (np.exp(-bvals * (0.3e-3 + 1.4e-3 * bvecs[:, axis] ** 2)) for axis in (0, 1))
    data, fa = np.tile(along_x, (20, 20, 20, 1)), np.full((20, 20, 20), 0.8)
    data[:4], fa[:4] = (along_x + along_y) / 2, 0.4
    eigenvalues = np.where(fa[..., None] > 0.5, [1.7, 0.3, 0.3], [0.9, 0.9, 0.3])
    principal = Fibres(np.tile([0.8, 0.6, 0], (20, 20, 20, 1, 1)), fa, datasets.grid(3))
    axes = with_crossings(principal, Scan(100 * data, principal.affine, Gradients(bvals, bvecs)), eigenvalues).axes
    assert (np.abs(axes[1, 10, 10]).max(axis=0)[:2] > 0.99).all()
    assert axes[10, 10, 10].any(axis=1).tolist() == [True, False, False]
