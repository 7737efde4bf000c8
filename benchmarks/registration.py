"""How well real heads agree in the template, beside ANTs SyN of their FA to the same template.

It needs antsRegistrationSyN.sh on the PATH, and a quiet machine for the times.
"""

import subprocess
import time
from itertools import combinations

import nibabel as nib
import numpy as np
import SimpleITK as itk

from benchmarks.common import THREADS, header, row, scratch
from benchmarks.template import tensors_of_head
from dtidl_bids.cli.common import limit_threads
from dtidl_bids.core import tensor
from dtidl_bids.core.frames import array_to_scanner, rotations_of
from dtidl_bids.registration import template
from dtidl_bids.registration.channels import FA, TISSUE, diffusion_channels, points_of
from dtidl_bids.registration.nonlinear import register
from dtidl_bids.registration.warp import Warp
from dtidl_bids.tracts.profiles import sample

# Those with the whole brain in voxels of 2.5 mm or less. The first is not in the template.
HEADS = ("sherbrooke", "philips_16dir", "philips_moving")
# In the template's relative FA: where directions are compared.
DENSE = 0.45
LPS = np.array([-1, -1, 1])


def fa_of(tensors):
    return np.linalg.norm(tensor.fa_components(tensors), axis=-1).astype(np.float32)


def by_ours(head, healthy):
    """From the template to the scan, the affine part alone, and the number of folded cells."""
    warp = register(diffusion_channels(*head), healthy).warp
    affine_alone = Warp(warp.matrix, 0 * warp.displacement, warp.affine)
    return warp.backward, affine_alone.backward, (warp.least_determinants() <= 0).sum()


def by_ants(head, healthy):
    tensors, _, affine = head
    with scratch() as folder:
        nib.save(nib.Nifti1Image(healthy.images[FA], healthy.affine), folder / "fixed.nii")
        nib.save(nib.Nifti1Image(fa_of(tensors), affine), folder / "moving.nii")
        command = f"antsRegistrationSyN.sh -d 3 -n {THREADS} -p f -f fixed.nii -m moving.nii -o found_"
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
        field = itk.DisplacementFieldTransform(itk.ReadImage(folder / "found_1Warp.nii.gz", itk.sitkVectorFloat64))
        whole = itk.CompositeTransform([itk.ReadTransform(str(folder / "found_0GenericAffine.mat")), field])
        grid = itk.ReadImage(folder / "fixed.nii")
    geometry = grid.GetSize(), grid.GetOrigin(), grid.GetSpacing(), grid.GetDirection()
    moves = itk.GetArrayFromImage(itk.TransformToDisplacementField(whole, itk.sitkVectorFloat64, *geometry)) * LPS
    warp = Warp(np.eye(4), np.ascontiguousarray(moves.T, dtype=np.float32), healthy.affine)
    return warp.forward, (warp.least_determinants() <= 0).sum()


def seen_in_template(head, to_scan, healthy):
    """FA in the template's tissue, and the principal direction in its dense white matter."""
    tensors, mask, affine = head
    fa = sample(fa_of(tensors), mask, affine, to_scan(points_of(healthy.images[TISSUE] > 0.7, healthy.affine)))
    dense = points_of(healthy.images[FA] > DENSE, healthy.affine)
    there = sample(np.moveaxis(tensors, 3, 0), mask, affine, to_scan(dense)).T
    axes = tensor.decompose(np.nan_to_num(there))[1][..., 0] @ array_to_scanner(affine).T
    jacobians = np.stack([to_scan(dense + step) - to_scan(dense - step) for step in 5 * np.eye(3)], axis=-1)
    turned = np.einsum("nji,nj->ni", rotations_of(jacobians), axes)
    return fa, np.where(np.isnan(there[:, :1]), np.nan, turned)


def agreement(first, second):
    both = np.isfinite(first[0] + second[0])
    return np.corrcoef(first[0][both], second[0][both])[0, 1], np.nanmean(tensor.angle_between(first[1], second[1]))


def compare(heads):
    healthy = template.tensor_template()
    seen = {"affine alone": [], "ANTs SyN": [], "dtidl-bids": []}
    seconds = {"ANTs SyN": [], "dtidl-bids": []}
    folds = dict.fromkeys(seen, 0)
    for head in heads:
        began = time.perf_counter()
        ours, affine_alone, folded = by_ours(head, healthy)
        seconds["dtidl-bids"].append(time.perf_counter() - began)
        folds["dtidl-bids"] += folded
        began = time.perf_counter()
        theirs, folded = by_ants(head, healthy)
        seconds["ANTs SyN"].append(time.perf_counter() - began)
        folds["ANTs SyN"] += folded
        for name, to_scan in zip(seen, (affine_alone, theirs, ours), strict=True):
            seen[name].append(seen_in_template(head, to_scan, healthy))

    header("each pair of heads", "correlation of FA", "mean angle, degrees", "folded cells", "seconds a head")
    for name, found in seen.items():
        correlations, angles = zip(*(agreement(*pair) for pair in combinations(found, 2)), strict=True)
        cells = ", ".join(f"{r:.3f}" for r in correlations), ", ".join(f"{angle:.1f}" for angle in angles)
        row(name, *cells, folds[name], f"{np.mean(seconds[name]):.1f}" if name in seconds else "")


if __name__ == "__main__":
    limit_threads(THREADS)
    compare([tensors_of_head(dataset) for dataset in HEADS])
