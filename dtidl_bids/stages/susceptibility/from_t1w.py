"""The field from the subject's T1w, where none was measured."""

import numpy as np
import torch

from dtidl_bids.base.errors import DataError, blaming
from dtidl_bids.base.types import Array
from dtidl_bids.core.scan import Scan
from dtidl_bids.inputs.anatomy import Anatomy
from dtidl_bids.preproc import alignment
from dtidl_bids.preproc.field import unfold
from dtidl_bids.registration.contrast import Diffusion
from dtidl_bids.registration.distortion import estimate_displacement
from dtidl_bids.registration.rigid import align, lesion_on
from dtidl_bids.stages.mask_frames import align_others, load_lesions


def estimate_field(runs: list[Scan], mask: Array, anatomy: Anatomy, device: torch.device) -> tuple[Array, Scan]:
    """Hz on the first run's grid, and a b0 there. The runs are encoded alike, and have b0 and weighted volumes."""
    scan = alignment.merge(runs, device=device).scan
    lesions = load_lesions(anatomy, align_others(scan, mask, anatomy, device) if anatomy.other_images else {})
    axis, diffusion = scan.encoding.phase_axis, Diffusion.of(scan, mask, device)
    assert anatomy.t1 is not None and axis is not None
    t1 = anatomy.t1.load()
    with blaming(anatomy.t1.path):
        if not (found := align(diffusion, t1, lesions)).sound:
            raise DataError(f"--sdc-method anat cannot run, as it cannot be aligned to the scan: {found.complaint}")
        lesion = lesion_on(diffusion.mask.shape, diffusion.images.affine, lesions, found.matrix)
        mm = estimate_displacement(diffusion, axis, t1, found.matrix, lesion)
    margins = [(part.start, max(length - part.stop, 0)) for part, length in zip(diffusion.box, mask.shape, strict=True)]
    hz = np.pad(mm, margins, mode="edge") / scan.voxel_sizes[axis] / scan.encoding.voxels_per_hz
    return unfold(hz, [scan.encoding]), scan.select(np.flatnonzero(scan.gradients.is_b0)[:1])
