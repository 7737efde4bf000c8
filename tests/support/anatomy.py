"""Real heads with a T1w, and what users bring with them."""

import json
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from dtidl_bids.core.frames import grid_in_mm
from dtidl_bids.inputs.volumes import VolumeFile
from tests.support import datasets, real

LESION_ML = 50
LPS = np.array([-1, -1, 1])


def t1_file(dataset):
    return datasets.one(real.DATA / dataset, "*_T1w.nii.gz")


def t1_of(dataset):
    return VolumeFile.of(real.DATA, t1_file(dataset)).load()


def copy_run(root, dataset, pattern="", sidecar=None, source=None):
    """One run with the T1w, and with only the phase axis in its sidecar. `source` replaces the run."""
    source = source or real.series(dataset, pattern)
    for folder in ("dwi", "anat"):
        (root / "sub-01" / folder).mkdir(parents=True)
    for ending in (".nii.gz", ".bval", ".bvec"):
        shutil.copyfile(datasets.sibling(source, ending), root / f"sub-01/dwi/sub-01_dwi{ending}")
    (root / "sub-01/dwi/sub-01_dwi.json").write_text(json.dumps(sidecar or {"PhaseEncodingAxis": "j"}))
    (root / "dataset_description.json").write_text('{"Name": "test", "BIDSVersion": "1.10.0"}')
    shutil.copyfile(t1_file(dataset), root / "sub-01/anat/sub-01_T1w.nii.gz")
    return root


def joined(paths):
    """Two series as one, for the yardstick's `pair`."""
    first, second = map(real.yardstick("alignment").load, paths)
    return replace(
        first, data=np.concatenate([first.data, second.data], axis=3), bvals=np.r_[first.bvals, second.bvals]
    )


def far_off(centre, seed):
    """A turn of 20 degrees about that point and a shift of 30 mm, each along a random axis."""
    axis, shift = (vector / np.linalg.norm(vector) for vector in np.random.default_rng(seed).normal(size=(2, 3)))
    turn = Rotation.from_rotvec(20 * axis, degrees=True).as_matrix()
    return from_matvec(turn, centre - turn @ centre + 30 * shift)


def distance(first, second, points):
    """Between where two matrices take the points: the root mean square."""
    return float(np.sqrt(np.square(apply_affine(first, points) - apply_affine(second, points)).sum(axis=1).mean()))


def lesion_centre(mask, affine):
    """Deep in the left hemisphere."""
    return apply_affine(affine, np.argwhere(mask).mean(axis=0)) + np.array([-32, 0, 15])


def lesion_at(centre, shape, affine):
    return np.linalg.norm(grid_in_mm(shape[:3], affine) - centre, axis=-1) <= (750 * LESION_ML / np.pi) ** (1 / 3)


def with_fluid(data, bvals, lesion, brain, seed=0):
    """The series with a cavity, as an old infarct leaves one."""
    level = np.percentile(data[..., bvals.argmin()][brain], 97)
    noise = np.random.default_rng(seed).normal(0, level / 100, (2, lesion.sum(), len(bvals)))
    planted = data.copy()
    planted[lesion] = np.hypot(level * np.exp(-bvals * 3e-3) + noise[0], noise[1])
    return planted


def thalamus_shift(before, after):
    """In mm along the phase axis, between two b0 images of philips_anatomy that are stored LAS."""
    logs = (np.log(part + 0.1 * part.mean()) for part in (b0[50:78, 48:74, 34:54].clip(0) for b0 in (before, after)))
    first, second = (image - ndimage.gaussian_filter(image, 2) for image in logs)
    box, shifts = np.s_[6:22, 8:18, 6:14], np.arange(-3, 3.01, 0.125)
    fits = [np.corrcoef(first[box].ravel(), ndimage.shift(second, (0, step, 0))[box].ravel())[0, 1] for step in shifts]
    return 2 * abs(shifts[np.argmax(fits)])


def by_itk(image, transform, onto):
    """The voxels that SimpleITK gives when it resamples one file through another onto the grid of a third."""
    import SimpleITK as itk

    moving, fixed = (itk.ReadImage(str(path), itk.sitkFloat32) for path in (image, onto))
    return itk.GetArrayFromImage(itk.Resample(moving, fixed, itk.ReadTransform(str(transform)), itk.sitkLinear)).T


def points_by_itk(transform, points):
    import SimpleITK as itk

    found = itk.ReadTransform(str(transform))
    return np.array([found.TransformPoint((point * LPS).tolist()) for point in points]) * LPS


def write_volume(path, data, affine):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(np.asarray(data, dtype=np.float32), affine).to_filename(path)
    return path
