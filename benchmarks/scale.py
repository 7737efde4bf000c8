"""Time and memory with all defaults on a simulated scan of the HCP's size, and on one with an eighth of its voxels.

It takes about 25 GB of disk in TMPDIR.
"""

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.common import header, row, run_parts, scratch, watch
from dtidl_bids.core import tensor
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.demo.phantom import make_phantom
from tests.support import datasets

# 18 b0 volumes among three shells of 90.
BVALS = np.tile([0] + [1000, 2000, 3000] * 5, 18).astype(float)
SNR = 20


def write_scan(root, shape, voxel_mm):
    """Noise fills the whole grid, so no step can pass over an empty background."""
    phantom, rng = make_phantom(voxel_mm), np.random.default_rng(0)
    bvecs = np.zeros((len(BVALS), 3))
    bvecs[BVALS > 0] = rng.permutation(datasets.directions(270))
    gradients, sigma = Gradients(BVALS, bvecs), np.median(phantom.s0[phantom.brain]) / SNR
    corner = (np.array(phantom.s0.shape) - shape) // 2
    affine = phantom.affine @ nib.affines.from_matvec(np.eye(3), corner)
    data = np.empty((*shape, len(BVALS)), np.int16, order="F")
    for number in range(len(BVALS)):
        signal = phantom.s0 * tensor.attenuation(phantom.tensors, gradients[number : number + 1])[..., 0]
        moved = ndimage.affine_transform(signal, np.eye(3), corner + rng.normal(0, 0.3 / voxel_mm, 3), shape, order=1)
        real, imaginary = rng.standard_normal((2, *shape), np.float32)
        data[..., number] = 50 * np.hypot(moved / sigma + real, imaginary)
    table, sidecar = (BVALS, bvecs @ datasets.cosines(affine).T), {"PhaseEncodingDirection": "j-"}
    path = datasets.write_series(root, "sub-01_dwi", table, data[:1, :1, :1], affine, sidecar)
    nib.Nifti1Image(data, affine).to_filename(path)


def measure(shape, voxel_mm):
    with scratch() as folder:
        write_scan(folder / "in", shape, voxel_mm)
        seconds, peak, steps = watch(folder / "in", folder)
    header(f"{' x '.join(map(str, shape))} x {len(BVALS)}", "seconds", "peak GB")
    for name, (time, memory) in steps.items():
        row(name, f"{time:.0f}", f"{memory:.1f}")
    row("all", f"{seconds:.0f}", f"{peak:.1f}")


def eighth():
    measure((73, 87, 73), 2.5)


def full():
    measure((145, 174, 145), 1.25)


if __name__ == "__main__":
    run_parts(eighth, full)
