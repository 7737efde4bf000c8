"""The directions to track along: principal ones, and at crossings the peaks of CSD."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from dtidl_bids.base.types import Array
from dtidl_bids.core.gradients import Gradients, count_directions
from dtidl_bids.core.scan import Scan

# Of the brain's 75th percentile of FA: 0.25 and 0.14 in an adult, less in a newborn.
SEED_FA = 0.65
STOP_FA = 0.36
# CSD of order 6 has 28 unknowns.
CSD_ORDER = 6
CSD_MIN_DIRECTIONS = 45
# Finer voxels are blurred to about this size for CSD, whose peaks noise would split.
CSD_VOXEL_MM = 2.5
PEAKS = 3
# A tensor is flat where its second eigenvalue is this many times further from the third than from the first.
FLATNESS = 1.5


@dataclass(frozen=True, eq=False)
class Fibres:
    """Up to a few unit axes in each voxel, (X, Y, Z, peaks, 3) along array axes; zero where there is none."""

    axes: Array
    fa: Array
    affine: Array

    @cached_property
    def typical_fa(self) -> float:
        return typical_fa(self.fa)


def typical_fa(fa: Array) -> float:
    return float(np.percentile(fa[fa > 0], 75))


def csd_shell(gradients: Gradients) -> Array | None:
    """The highest shell with directions enough to show crossings, if there is one."""
    dense = [shell for shell in gradients.shells() if count_directions(gradients.bvecs[shell]) >= CSD_MIN_DIRECTIONS]
    return dense[-1] if dense else None


def with_crossings(fibres: Fibres, scan: Scan, eigenvalues: Array) -> Fibres:
    """The principal directions, with the peaks of CSD in their place wherever the tensor is flat and not long.

    Tracking along CSD everywhere strays from the tracts' cores, and gives FA profiles about 0.05 below those of a
    shorter scan of the same head. `eigenvalues` is (X, Y, Z, 3), largest first.
    """
    from dipy.core.gradients import gradient_table
    from dipy.data import default_sphere
    from dipy.direction import peak_directions
    from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel, response_from_mask_ssst

    shell, fa, gaps = csd_shell(scan.gradients), fibres.fa, -np.diff(eigenvalues, axis=-1)
    assert shell is not None
    table, blur = scan.gradients[shell], (CSD_VOXEL_MM / scan.voxel_sizes - 1).clip(0, 1.5)
    data = np.moveaxis(np.empty((1 + len(shell), *fa.shape), dtype=np.float32), 0, 3)
    for number, volume in enumerate((scan.mean_b0(), *(scan.data[..., n] for n in shell))):
        ndimage.gaussian_filter(volume, blur, output=data[..., number])
    flat = (gaps[..., 1] > FLATNESS * gaps[..., 0]) & (fa > STOP_FA * fibres.typical_fa)
    axes = np.pad(fibres.axes, [(0, 0)] * 3 + [(0, PEAKS - 1), (0, 0)])
    # DIPY warns of its legacy basis, and of each voxel that does not converge.
    with warnings.catch_warnings(action="ignore"):
        gtab = gradient_table(np.r_[0, table.bvals], bvecs=np.r_[np.zeros((1, 3)), table.bvecs])
        inner = fa * ndimage.binary_erosion(fa > 0, iterations=5)
        response, _ = response_from_mask_ssst(gtab, data, inner >= np.sort(inner, axis=None)[-300])
        model = ConstrainedSphericalDeconvModel(gtab, response, sh_order_max=CSD_ORDER)
        sampling = model.sampling_matrix(default_sphere)
        for voxel in map(tuple, np.argwhere(flat)):
            odf = sampling @ model.fit(data[voxel]).shm_coeff
            found = peak_directions(odf, default_sphere, relative_peak_threshold=0.5, min_separation_angle=45)[0]
            if len(found) > 1:
                axes[voxel][: len(found)] = found[:PEAKS]
    return Fibres(axes, fa, fibres.affine)
