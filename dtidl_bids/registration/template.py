"""The mean of healthy heads' tensors that scans are registered to, and the ICBM152 in whose space it lies."""

from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from dtidl_bids.base.types import Array
from dtidl_bids.core.tensor import traceless_rotation
from dtidl_bids.registration.channels import SHAPE, Channels, t1_channels

# The template as TemplateFlow calls it, and a 2.5 mm grid around its brain.
NAME = "MNI152NLin2009aSym"
GRID = (69, 83, 71), from_matvec(2.5 * np.eye(3), [-85, -120, -81])
# Its left half, from the far left to the midline. `python -m benchmarks.template` makes it.
TENSOR_TEMPLATE = Path(__file__).with_name("tensor_template.nii.gz")


def tensor_template() -> Channels:
    image = nib.load(TENSOR_TEMPLATE)
    assert isinstance(image, nib.Nifti1Image)
    left = np.moveaxis(image.get_fdata(dtype=np.float32), 3, 0)
    return Channels.whole(np.ascontiguousarray(np.concatenate([left, mirrored(left)[:, 1:]], axis=1)), image.affine)


def mirrored(images: Array) -> Array:
    """A diffusion scan's (channels, X, Y, Z) images, with left and right exchanged."""
    flipped = images[:, ::-1].copy()
    # In this basis a mirror only changes the signs of some components.
    flipped[SHAPE] *= traceless_rotation(np.diag([-1.0, 1, 1])).diagonal().round()[:, None, None, None]
    return flipped


def mni_t1() -> Channels:
    from nilearn import datasets

    image = datasets.load_mni152_template()
    return t1_channels(
        image.get_fdata(dtype=np.float32), datasets.load_mni152_brain_mask().get_fdata() > 0, image.affine
    )


def mni_brain(shape: tuple[int, ...], affine: Array) -> Array:
    """The template's brain mask on another grid."""
    from nilearn import datasets

    image = datasets.load_mni152_brain_mask()
    return (
        ndimage.affine_transform(image.get_fdata(), np.linalg.solve(image.affine, affine), output_shape=shape, order=1)
        > 0.5
    )


def mni_brain_at(points: Array) -> Array:
    """Whether each of (count, 3) points lies in the template's brain."""
    from nilearn import datasets

    image = datasets.load_mni152_brain_mask()
    return ndimage.map_coordinates(image.get_fdata(), apply_affine(np.linalg.inv(image.affine), points).T, order=0) > 0
