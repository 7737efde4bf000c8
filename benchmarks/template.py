"""Build the tensor template that the package ships, from the training heads.

Each head is first registered to the tissue maps of the ICBM152. Then, in turns, the heads and their mirror images are
averaged, and registered to the average. The mean drift from the first warps is taken off, so it stays in MNI space.
"""

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from nilearn import datasets as nilearn_datasets
from scipy import ndimage

from benchmarks.common import run, scratch
from dtidl_bids.compute.device import CPU, as_float
from dtidl_bids.compute.sampling import cubic
from dtidl_bids.core.frames import array_to_scanner, grid_in_mm, rotations_of
from dtidl_bids.core.tensor import rotate, traceless_rotation
from dtidl_bids.core.volume import Volume
from dtidl_bids.registration import template
from dtidl_bids.registration.channels import BRAIN, FA, SHAPE, TISSUE, WATER, Channels, diffusion_channels
from dtidl_bids.registration.nonlinear import register, register_images
from tests.support import real

# One scan of each training head, by a part of its name.
HEADS = {
    "philips_16dir": "",
    "philips_moving": "",
    "philips_15dir": "",
    "siemens_appa": "",
    "siemens_oblique": "acq-ortho",
    "canon": "acq-ortho",
}
SHAPE_OF_GRID = (85, 105, 89)
AFFINE = from_matvec(2 * np.eye(3), [-84, -122, -80])
ROUNDS = 4
DRIFT_BLUR_VOXELS = 2.5
QUANTUM = 0.01


def tensors_of_head(dataset, pattern=""):
    """After the default corrections and estimator: the tensors along array axes, the mask and the affine."""
    with scratch() as folder:
        output = run(real.DATA / dataset, folder, "--denoise-method none --stop-after maps")
        (path,) = output.rglob(f"*{pattern}_*param-diffusivity*.nii.gz")
        image = nib.load(path)
        tensors = image.get_fdata(dtype=np.float32)
    return rotate(tensors, array_to_scanner(image.affine).T), tensors.any(axis=3), image.affine


def to_icbm(head):
    grey, white = (
        Volume(image.get_fdata(dtype=np.float32), image.affine).on_grid(SHAPE_OF_GRID, AFFINE)
        for image in (nilearn_datasets.load_mni152_gm_template(), nilearn_datasets.load_mni152_wm_template())
    )
    icbm = Channels.whole(np.stack([(grey + white).clip(0, 1), white]), AFFINE)
    whiteness = ((head.images[FA] - 0.17) / 0.25).clip(0, 1)
    return register_images(Channels.whole(np.stack([1 - head.images[WATER], whiteness]), head.affine), icbm)


def in_template(head, warp, places):
    """The head's channels at (X, Y, Z, 3) places of the template, and whether it has them in view."""
    points = warp.backward(places)
    voxels = apply_affine(np.linalg.inv(head.affine), points)
    images = np.stack([cubic(as_float(image, CPU), as_float(voxels, CPU)).numpy() for image in head.images])
    brain = images[BRAIN] > 0.05
    turns = traceless_rotation(rotations_of(warp.jacobians(points[brain], step_mm=5.0)))
    images[SHAPE, brain] = np.einsum("nij,jn->in", turns, images[SHAPE, brain])
    return images, ((voxels >= 0) & (voxels <= np.array(head.ignored.shape) - 1)).all(axis=-1)


def average(moved):
    """Of what `in_template` gives, and its mirror images. Where no head is in view, there is no brain."""
    total = sum(images * seen for images, seen in moved)
    count = sum(seen.astype(np.float32) for _, seen in moved)
    total, count = total + template.mirrored(total), count + count[::-1]
    mean = total / np.maximum(count, 1)
    mean[WATER, count == 0] = 1
    mean[[TISSUE, WATER, BRAIN]] = mean[[TISSUE, WATER, BRAIN]].clip(0, 1)
    mean[FA] = mean[FA].clip(0)
    return Channels.whole(mean.astype(np.float32), AFFINE)


def drift(anchors, warps, places):
    """(X, Y, Z, 3): how far the first warps take, on average, what these take to each place."""
    mean = np.mean([a.forward(w.backward(places)) - places for a, w in zip(anchors, warps, strict=True)], axis=0)
    symmetric = (mean + mean[::-1] * [-1, 1, 1]) / 2
    return ndimage.gaussian_filter(symmetric, (DRIFT_BLUR_VOXELS,) * 3 + (0,))


def build(heads, rounds=ROUNDS):
    places = grid_in_mm(SHAPE_OF_GRID, AFFINE)
    anchors = [to_icbm(head) for head in heads]
    mean = average([in_template(head, warp, places) for head, warp in zip(heads, anchors, strict=True)])
    for _ in range(rounds):
        warps = [register(head, mean).warp for head in heads]
        corrected = places - drift(anchors, warps, places)
        mean = average([in_template(head, warp, corrected) for head, warp in zip(heads, warps, strict=True)])
    return mean


def save(mean, path=template.TENSOR_TEMPLATE):
    left = np.moveaxis(mean.images[:, : SHAPE_OF_GRID[0] // 2 + 1], 0, 3)
    image = nib.Nifti1Image(np.rint(left / QUANTUM).clip(-127, 127).astype(np.int8), AFFINE)
    image.header.set_slope_inter(QUANTUM, 0)
    image.header["descrip"] = "dtidl-bids tensor template; data: dcm_qa, BSD 2-Clause"
    nib.save(image, path)


if __name__ == "__main__":
    save(build([diffusion_channels(*tensors_of_head(*head)) for head in HEADS.items()]))
