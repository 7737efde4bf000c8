import subprocess
import time

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine

from dtidl_bids.derivatives import tractometry
from dtidl_bids.tracts.bundles import Tract, visited
from dtidl_bids.tracts.streamlines import Streamlines
from tests.support import datasets

SHAPE, AFFINE = (20, 22, 16), datasets.grid(2, (20, 10, 30))
LINES = [apply_affine(AFFINE, np.linspace([3, 2, z], [3, 18, z], 17)) for z in (4, 5, 11)]
TRACTS = [
    Tract("Left Stem", "found", Streamlines.of(LINES[:2]), Streamlines.of(LINES[:2])),
    Tract.absent("Lost", "missing"),
    Tract("Top", "found", Streamlines.of(LINES[2:]), Streamlines.of(LINES[2:])),
]


def test_a_trx_reads_back_and_has_the_same_bytes_at_another_time(tmp_path, monkeypatch):
    tractometry.write_bundles(tmp_path / "now", "s", TRACTS, SHAPE, AFFINE, None, {})
    monkeypatch.setattr(time, "localtime", lambda *_: time.gmtime(1e9))
    tractometry.write_bundles(tmp_path / "then", "s", TRACTS, SHAPE, AFFINE, None, {})
    now, then = (datasets.one(tmp_path / name, "*.trx") for name in ("now", "then"))
    assert now.read_bytes() == then.read_bytes()
    np.testing.assert_allclose(tractometry.read_bundles(now)["Top"].points, LINES[2], atol=1e-4)
    assert float(datasets.columns(now.with_suffix(".tsv"))["volume"][0]) == pytest.approx(2 * 17 * 0.008)


@pytest.mark.mrtrix
def test_tck_and_trk_land_on_the_scans_voxels(tmp_path):
    tractometry.write_single_tracts(tmp_path, "s", TRACTS, SHAPE, AFFINE, ("trx", "tck", "trk"))
    assert len(list(tmp_path.iterdir())) == 4
    tck, expected = tmp_path / "s_tract-LeftStem_tractography.tck", visited(TRACTS[0].streamlines, SHAPE, AFFINE)
    nib.save(nib.Nifti1Image(np.ones(SHAPE, np.float32), AFFINE), tmp_path / "fa.nii")
    assert "actual count in file: 2" in subprocess.check_output(["tckinfo", "-quiet", "-count", tck], text=True)
    subprocess.run(["tckmap", "-quiet", "-template", "fa.nii", tck, "density.nii"], cwd=tmp_path, check=True)
    density = nib.load(tmp_path / "density.nii")
    places = apply_affine(np.linalg.solve(AFFINE, density.affine), np.argwhere(density.get_fdata()))
    assert sorted(np.rint(places).tolist()) == np.argwhere(expected).tolist()
    # TrackVis stores mm from the corner of the first voxel, in the order of the header, and ignores the affine.
    stored = np.frombuffer(tck.with_suffix(".trk").read_bytes(), "<f4", count=3, offset=1004)
    np.testing.assert_allclose(stored, [7, 5, 9], atol=1e-3)
