"""The two images that registration compares, tissue and white matter, of the template and of a diffusion scan."""

from dataclasses import dataclass

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.loading import file_of
from dtidl_bids.base.types import Array

FREE_WATER_MD = 3e-3
# The template as TemplateFlow calls it, and a 3 mm grid around its brain.
NAME = "MNI152NLin2009aSym"
GRID = (57, 69, 59), from_matvec(3 * np.eye(3), [-84, -120, -81])


@dataclass(frozen=True, eq=False)
class Channels:
    """`images` is (2, X, Y, Z), each from 0 to 1. Within `lesion` they say nothing."""

    images: Array
    affine: Array
    lesion: Array | None = None


def mni_tissue() -> Channels:
    """ICBM152 2009a, from nilearn's wheel."""
    grey, white = (
        nib.load(file_of("nilearn", f"mni_icbm152_{name}_tal_nlin_sym_09a_converted.nii.gz")) for name in ("gm", "wm")
    )
    assert isinstance(grey, nib.Nifti1Image) and isinstance(white, nib.Nifti1Image)
    maps = [np.ascontiguousarray(image.get_fdata(dtype=np.float32)) for image in (grey, white)]
    maps = [volume / volume.max() for volume in maps]
    return Channels(np.stack([(maps[0] + maps[1]).clip(0, 1), maps[1]]), grey.affine)


def diffusion_tissue(fa: Array, md: Array, mask: Array, affine: Array, lesion: Array | None = None) -> Channels:
    """Both are scaled by the scan's own values, so that b-value and age matter little."""
    healthy = mask if lesion is None else mask & ~lesion
    if healthy.sum() < 0.3 * mask.sum():
        raise DataError("its lesion mask leaves too little of the brain to register; is it a brain mask?")
    typical, high = np.median(md[healthy]), np.percentile(fa[healthy], 75)
    fluid = max(min(FREE_WATER_MD, 3.2 * typical), 1.5 * typical)
    tissue = ((fluid - md) / (fluid - 1.1 * typical)).clip(0, 1) * mask
    white = ((fa / high - 0.4) / 0.55).clip(0, 1) * tissue
    return Channels(np.stack([tissue, white]).astype(np.float32), affine, lesion)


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


def t1_channels(t1: Array, mask: Array, affine: Array) -> Channels:
    """For tying another template to this one: the brain, and its T1 contrast."""
    low, high = np.percentile(t1[mask], [5, 95])
    return Channels(
        np.stack([mask, ((t1 - low) / max(high - low, 1e-12)).clip(0, 1) * mask]).astype(np.float32), affine
    )
