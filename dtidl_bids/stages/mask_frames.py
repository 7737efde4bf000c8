"""Aligning the images, other than the scan's T1w, that the user's masks were drawn on."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from dtidl_bids.base.errors import DtidlError
from dtidl_bids.base.types import Array
from dtidl_bids.core.scan import Scan
from dtidl_bids.inputs.anatomy import Anatomy
from dtidl_bids.inputs.volumes import VolumeFile
from dtidl_bids.registration import rigid
from dtidl_bids.registration.contrast import Diffusion
from dtidl_bids.registration.rigid import Lesion


@dataclass(frozen=True, eq=False)
class Aligned:
    """`to_t1w` takes points of the scan to the T1w, or another anatomical image, unless the alignment failed."""

    to_t1w: Array | None
    correlation: float = np.nan
    failure: str = ""


# By the image's file.
Frames = dict[Path, Aligned]


def align_image(scan: Diffusion, image: VolumeFile, lesions: list[Lesion], any_contrast: bool = False) -> Aligned:
    failed = f"{image.path.name} could not be aligned to the scan"
    try:
        found = rigid.align(scan, image.load(), lesions, any_contrast)
    except DtidlError as error:
        return Aligned(None, failure=f"{failed}: {error}")
    if found.sound:
        return Aligned(found.matrix, found.correlation)
    return Aligned(None, found.correlation, f"{failed}: {found.complaint}")


def align_others(series: Scan, mask: Array, anatomy: Anatomy, device: torch.device) -> Frames:
    scan, frames = Diffusion.of(series, mask, device), {}
    for image in anatomy.other_images:
        drawn = [lesion for lesion in anatomy.lesions if any(image.path == on.path for on in lesion.frame.images)]
        lesions = [Lesion(lesion.load(), on_t1w=True) for lesion in drawn]
        frames[image.path] = align_image(scan, image, lesions, any_contrast=True)
    return frames


def load_lesions(anatomy: Anatomy, frames: Frames) -> list[Lesion]:
    """On the T1w or on the scan, to which those of other images are moved. One that has no place is left out."""
    lesions = []
    for mask in anatomy.lesions:
        if mask.on_scan or mask.on_t1w:
            lesions.append(Lesion(mask.load(), mask.on_t1w))
        elif (to_image := frames[mask.frame.images[0].path].to_t1w) is not None:
            lesions.append(Lesion(mask.load().moved(np.linalg.inv(to_image)), on_t1w=False))
    return lesions
