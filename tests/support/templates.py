"""Stand-ins for what users bring in template space."""

import nibabel as nib
import numpy as np
from nilearn import datasets

from dtidl_bids.core.volume import Volume


def write_template(home, name, shift, millimetres=3):
    """nilearn's template, moved by `shift` mm, as TemplateFlow would hold it."""
    (home / f"tpl-{name}").mkdir(parents=True)
    for ending, load in (("T1w", datasets.load_mni152_template), ("desc-brain_mask", datasets.load_mni152_brain_mask)):
        image = load().slicer[::millimetres, ::millimetres, ::millimetres]
        affine = image.affine.copy()
        affine[:3, 3] += shift
        path = home / f"tpl-{name}/tpl-{name}_res-02_{ending}.nii.gz"
        nib.Nifti1Image(image.get_fdata().astype(np.float32), affine).to_filename(path)


def halves():
    """Label 1 on the left and 2 on the right."""
    labels = np.ones((80, 100, 80), dtype=np.int16)
    labels[40:] = 2
    return nib.Nifti1Image(labels, nib.affines.from_matvec(2 * np.eye(3), [-79, -115, -70]))


def t1w():
    """The template at 2 mm, as the T1w of the simulated head."""
    image = datasets.load_mni152_template(resolution=2)
    return Volume(image.get_fdata(dtype=np.float32), image.affine)
