"""Writing small BIDS datasets in any voxel order, and reading derivatives back."""

import csv
import json
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel import orientations
from scipy import ndimage
from scipy.spatial.transform import Rotation

OBLIQUE = Rotation.from_euler("xyz", [25, -40, 60], degrees=True).as_matrix()
OBLIQUE_TENSOR = OBLIQUE @ np.diag([1.6e-3, 0.5e-3, 0.3e-3]) @ OBLIQUE.T


def directions(count):
    """Unit vectors spread over half a sphere."""
    if count == 6:
        return np.array([[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, 1, -1], [1, 1, 0], [-1, 1, 0]]) / np.sqrt(2)
    z, turn = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - np.sqrt(5))
    return np.c_[np.sqrt(1 - z * z) * np.cos(turn), np.sqrt(1 - z * z) * np.sin(turn), z]


def table(count=6, b0=1, b=1000):
    return np.r_[np.zeros(b0), np.full(count, float(b))], np.r_[np.zeros((b0, 3)), directions(count)]


def grid(size=4.0, degrees=(0, 0, 0)):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() @ np.diag([-size, size, size])
    affine[:3, 3] = [40, -45, -30]
    return affine


def ball(bvals, world_bvecs, shape=(20, 22, 16), tensor=OBLIQUE_TENSOR, snr=None, seed=0):
    """A textured ellipsoid of one tensor, given in scanner axes."""
    radius = np.linalg.norm((np.moveaxis(np.indices(shape), 0, -1) + 0.5) / shape * 2 - 1, axis=-1)
    texture = ndimage.gaussian_filter(np.random.default_rng(7).standard_normal(shape), 1.2)
    s0 = 1000 * ndimage.gaussian_filter((radius < 0.78) * 1.0, 0.5) * (1 + 0.12 * texture / texture.std()) + 5
    data = s0[..., None] * np.exp(-bvals * np.einsum("ni,ij,nj->n", world_bvecs, tensor, world_bvecs))
    if snr:
        real, imaginary = np.random.default_rng(seed).normal(0, 1000 / snr, (2, *data.shape))
        data = np.hypot(data + real, imaginary)
    return data.astype(np.float32)


def sheared(volume):
    """As the opposite phase encoding along j shows it: shifted by 0.25 voxel more in each slice."""
    return ndimage.affine_transform(
        volume, [[1, 0, 0], [0, 1, 0.25], [0, 0, 1]], [0, -volume.shape[2] / 8, 0], order=1, mode="nearest"
    )


def cosines(affine):
    return affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)


def file_axes(affine):
    """Takes the vectors of a .bvec file to scanner axes, as the BIDS specification defines it."""
    return cosines(affine) @ np.diag([-np.sign(np.linalg.det(affine)), 1, 1])


def write_image(root, name, data, affine, sidecar=None, order=None):
    """Encoding directions in `sidecar` are along `data`'s axes, and are restated for the voxel `order`."""
    root, image, sidecar = Path(root), nib.Nifti1Image(np.asarray(data, dtype=np.float32), affine), dict(sidecar or {})
    if order:
        turn = orientations.ornt_transform(nib.io_orientation(affine), orientations.axcodes2ornt(order))
        image = image.as_reoriented(turn)
        for key in sidecar.keys() & {"PhaseEncodingDirection", "SliceEncodingDirection"}:
            axis, flip = turn["ijk".index(sidecar[key][0])]
            sidecar[key] = "ijk"[int(axis)] + ("-" if sidecar[key].endswith("-") != (flip < 0) else "")
    folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
    path = root.joinpath(*folders, "dwi" if name.endswith(("_dwi", "_sbref")) else "fmap", f"{name}.nii.gz")
    path.parent.mkdir(parents=True, exist_ok=True)
    image.to_filename(path)
    sibling(path, ".json").write_text(json.dumps(sidecar))
    (root / "dataset_description.json").write_text('{"Name": "test", "BIDSVersion": "1.10.0"}')
    return path


def write_series(root, name="sub-01_dwi", gradients=None, data=None, affine=None, sidecar=None, order=None):
    """`gradients` are b-values and vectors in scanner axes."""
    bvals, bvecs = gradients or table()
    path = write_image(
        root, name, ball(bvals, bvecs) if data is None else data, grid() if affine is None else affine, sidecar, order
    )
    np.savetxt(sibling(path, ".bval"), bvals[None], fmt="%g")
    np.savetxt(sibling(path, ".bvec"), np.linalg.solve(file_axes(nib.load(path).affine), bvecs.T), fmt="%.8f")
    return path


def sibling(path, ending):
    return path.with_name(path.name.split(".")[0] + ending)


def read_series(path):
    """Data, affine, b-values and vectors in scanner axes."""
    image = nib.load(path)
    bvecs = np.loadtxt(sibling(path, ".bvec")).T @ file_axes(image.affine).T
    return image.get_fdata(dtype=np.float32), image.affine, np.loadtxt(sibling(path, ".bval")), bvecs


def one(folder, pattern):
    (path,) = Path(folder).rglob(pattern)
    return path


def voxels(folder, pattern):
    return nib.load(one(folder, f"{pattern}.nii.gz")).get_fdata()


def sidecar_of(folder, pattern):
    return json.loads(one(folder, f"{pattern}.json").read_text())


def columns(path):
    header, *rows = csv.reader(path.read_text().splitlines(), delimiter="\t")
    return dict(zip(header, zip(*rows, strict=True), strict=True))


def motion_of(folder):
    found = columns(one(folder, "*_desc-confounds_timeseries.tsv"))
    return np.array([found[f"{kind}_{axis}"] for kind in ("trans", "rot") for axis in "xyz"], dtype=float).T
