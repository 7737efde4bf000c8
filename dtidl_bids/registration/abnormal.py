"""Where a brain cannot be compared with a healthy template, found without a lesion mask.

Left in the cost, a lesion of low FA is matched with grey matter, and a cavity with a ventricle. Large ventricles are
as unlike the template, but must be followed. They are told from cavities by being about as large on the other side.
"""

import numpy as np
from scipy import ndimage

from dtidl_bids.base.types import Array
from dtidl_bids.registration.channels import BRAIN, FA, TISSUE, WATER, Channels
from dtidl_bids.registration.deformation import SPACING_MM

MIRROR = np.diag([-1.0, 1, 1, 1])
# In the template, the lateral ventricles lie within this box, in mm.
VENTRICLES_BOX = ((-32, -52, 2), (32, 28, 30))
# How unlike the two ventricles may be.
ASYMMETRY_MM = 4.0
# Sulci are this narrow, and the neck between a ventricle and a cavity.
NECK_MM = 2.6
# Of the way from the MD of tissue to that of fluid. Healthy white matter stays within 0.05 of the template.
EXCESS_WATER = 0.13
# Healthy white matter, where the template's relative FA is above this, keeps over half of it.
DENSE_FA = 0.3
LEAST_FA_SHARE = 0.5
# A plaque's excess of water, and its share of the template's FA: the ranges over which it becomes likely.
PLAQUE_WATER = (0.02, 0.06)
PLAQUE_FA_SHARE = (0.7, 0.9)
# From its certain core, a lesion is followed this far into tissue that is merely suspect.
GROWTH_STEPS = 3
# A tight mask, atrophy and distortion each take less than this off the brain's surface.
LACKING_DEPTH_MM = 9.0


def find_ventricles(subject: Channels, matrix: Array) -> Array:
    """On the subject's lattice. `matrix` is its affine registration to the template."""
    fluid = (subject.images[TISSUE] < 0.5) & (subject.images[BRAIN] > 0.5)
    to_template = matrix @ subject.affine
    mirrored = ndimage.affine_transform(fluid, np.linalg.solve(to_template, MIRROR @ to_template), order=0)
    paired = fluid & _within(mirrored, ASYMMETRY_MM)

    pools, _ = ndimage.label(~_within(~paired, NECK_MM))
    voxels = np.argwhere(pools)
    places = voxels @ to_template[:3, :3].T + to_template[:3, 3]
    central = ((places > VENTRICLES_BOX[0]) & (places < VENTRICLES_BOX[1])).all(axis=1) & (np.abs(places[:, 0]) < 12)
    cores = np.isin(pools, pools[tuple(voxels[central].T)])
    return _within(cores, NECK_MM + 2 * SPACING_MM) & paired


def find_lesions(subject: Channels, expected: Array, ventricles: Array, tolerance_mm: float) -> Array:
    """On the subject's lattice, where `expected` holds the template's channels as far as they are registered.

    A place is abnormal if nothing within `tolerance_mm` of it in the template is as watery, or as low in FA.
    """
    images = subject.images
    water, fa = images[WATER], images[FA]
    candidates = (images[BRAIN] > 0.5) & ~_within(ventricles, SPACING_MM) & ~subject.ignored
    most_water = ndimage.maximum_filter(expected[WATER], footprint=_ball(tolerance_mm))
    # Healthy grey matter has a low FA too, so that sign gets the wider berth.
    least_fa = ndimage.minimum_filter(expected[FA], footprint=_ball(1.5 * tolerance_mm))
    certain = (water > most_water + EXCESS_WATER) & (fa < DENSE_FA) | (least_fa > DENSE_FA) & (
        fa < LEAST_FA_SHARE * least_fa
    )
    suspect = water > expected[WATER] + EXCESS_WATER
    suspect |= (expected[FA] > DENSE_FA) & (fa < LEAST_FA_SHARE * expected[FA])
    suspect &= candidates

    # What is thin, or lies by the cortex, is a sulcus. Deep in the white matter, a smaller spot counts too.
    fluid = images[TISSUE] < 0.5
    thick = ~_within(~suspect, 2 * SPACING_MM) & (most_water < 0.5)
    spots = ~_within(~suspect, SPACING_MM) & (expected[FA] > DENSE_FA) & ~_within(fluid, SPACING_MM)
    return ndimage.binary_dilation(certain & (thick | spots), _ball(1.5 * SPACING_MM), GROWTH_STEPS, mask=suspect)


def suspicion(subject: Channels, expected: Array) -> Array:
    """From 0 to 1: how much white matter looks like a plaque, which is too small and faint for `find_lesions`.

    It has a lower FA than the template and also a higher MD, with no fluid near to account for that.
    """
    water, fa = (ndimage.gaussian_filter(subject.images[channel], 0.5) for channel in (WATER, FA))
    watery = np.interp(water - expected[WATER], PLAQUE_WATER, (0, 1))
    rounder = np.interp(fa / expected[FA].clip(1e-3), PLAQUE_FA_SHARE, (1, 0))
    in_white_matter = (expected[FA] > DENSE_FA) & ~_within(subject.images[TISSUE] < 0.8, SPACING_MM)
    return ndimage.maximum_filter(watery * rounder * in_white_matter, footprint=_ball(SPACING_MM)).astype(np.float32)


def find_lacking(subject: Channels, expected: Array, tolerance_mm: float) -> Array:
    """The parts of the template's brain that are in view, and yet outside the subject's mask, as in a signal void."""
    brain = (subject.images[BRAIN] > 0.5) | subject.ignored
    expected = expected[BRAIN] > 0.5
    depth = ndimage.distance_transform_edt(np.pad(expected, 1))[1:-1, 1:-1, 1:-1] * SPACING_MM
    seeds = ~_within(brain, SPACING_MM) & (depth > LACKING_DEPTH_MM + tolerance_mm)
    steps = round((LACKING_DEPTH_MM + tolerance_mm) / SPACING_MM) + 2
    return ndimage.binary_dilation(seeds, _ball(1.8 * SPACING_MM), steps, mask=~brain & expected)


def _ball(radius_mm: float) -> Array:
    reach = int(radius_mm / SPACING_MM)
    return np.linalg.norm(np.indices((2 * reach + 1,) * 3) - reach, axis=0) * SPACING_MM <= radius_mm


def _within(region: Array, distance_mm: float) -> Array:
    return ndimage.binary_dilation(region, _ball(distance_mm))
