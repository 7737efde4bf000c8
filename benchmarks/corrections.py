"""Motion, susceptibility, frames and the b-vector check on real scans. Name parts to run only those."""

import itertools
import json
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.common import header, row, run, run_parts, scratch
from dtidl_bids.estimators.fit import fit
from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.series import describe
from dtidl_bids.preproc.bvec_check import arrangements, check_coherence
from dtidl_bids.preproc.mask import brain_mask
from tests.support import datasets, planting, real

GEOMETRY = "--denoise-method none --unringing-method none --stop-after preproc"
# The planted phase axis runs front to back; these store it as i, j and k, each in both handednesses.
ORDERS = [("ALS", 1), ("ARS", -1), ("LAS", 1), ("RAS", -1), ("LSA", 1), ("RSA", -1)]
alignment = real.yardstick("alignment")


def motion():
    header("philips_moving", "signal", "fa_p90")
    row("raw", *alignment.motion(alignment.load(real.series("philips_moving"))).values())
    row("MRtrix registration", *alignment.motion(alignment.load(real.series("philips_realigned"))).values())
    with scratch() as folder:
        output = run(real.DATA / "philips_moving", folder, GEOMETRY)
        row("built-in", *alignment.motion(alignment.load(datasets.one(output, "*preproc_dwi.nii.gz"))).values())


def pair():
    header("siemens_appa", "difference", "field (s)")
    for label, options in (("raw", "--skip-preprocessing"), ("field alone", "--hmc-model none"), ("all built-in", "")):
        with scratch() as folder:
            output = run(real.DATA / "siemens_appa", folder, f"{GEOMETRY} {options}")
            found = alignment.pair(alignment.load(datasets.one(output, "*preproc_dwi.nii.gz")))
            row(
                label,
                found["difference"],
                json.loads(datasets.one(output, "*record.json").read_text())["seconds"].get("field", ""),
            )


def planted():
    head = planting.still_head()
    with scratch() as folder:
        planting.write_unplanted(folder / "in", head)
        own_motion = datasets.motion_of(run(folder / "in", folder, GEOMETRY))
    print(f"\nfound before planting (mean, mm and rad): {own_motion[1:].mean(axis=0).round(4)}")
    header(
        "order, sidecar",
        "mm RMS",
        "mm max",
        "deg RMS",
        "deg max",
        "field RMS (voxels)",
        "dropouts found",
        "false alarms",
    )
    for seed, (order, polarity) in enumerate(ORDERS):
        with scratch() as folder:
            truth = planting.plant(folder / "in", head, order, polarity, seed)
            found = planting.score(run(folder / "in", folder, GEOMETRY), truth, own_motion)
            direction = datasets.sidecar_of(folder / "in", "*_dwi")["PhaseEncodingDirection"]
            row(f"{order}, {direction}", *map(float, found.values()))


def frames():
    """Principal directions of five slice orientations of one still head, compared in scanner space."""
    with scratch() as folder:
        output = run(real.DATA / "siemens_oblique", folder, "--stop-after maps")
        maps = [
            [nib.load(datasets.one(output, f"*acq-{label}_*param-{name}_*.nii.gz")) for name in ("fa", "v1")]
            for label in ("ortho", "pitch", "roll", "yaw", "2axis")
        ]
        angles = [_median_angle(*first, *second) for first, second in itertools.combinations(maps, 2)]
    header("siemens_oblique, 10 pairs of runs", "least", "median", "greatest")
    row("median angle where FA > 0.4", *(f"{value:.1f}" for value in np.percentile(angles, [0, 50, 100])))


def _median_angle(fa, v1, other_fa, other_v1):
    def carried(volume):
        return ndimage.affine_transform(
            volume, np.linalg.inv(other_fa.affine) @ fa.affine, output_shape=fa.shape, order=0
        )

    white = (fa.get_fdata() > 0.4) & (carried(other_fa.get_fdata()) > 0.4)
    theirs = np.stack([carried(component) for component in np.moveaxis(other_v1.get_fdata(), 3, 0)], axis=3)
    return np.median(np.degrees(np.arccos(np.abs((v1.get_fdata() * theirs).sum(axis=3))[white].clip(max=1))))


def tables():
    header("scan", "as given", "lead", "planted faults undone, of 23")
    for path in sorted(real.DATA.glob("*/sub-01/dwi/*_dwi.nii.gz")):
        scan = describe(Dataset(path.parents[2]), path, 50).load()
        mask = brain_mask(scan)

        def check(fault, scan=scan, mask=mask):
            tensors = fit(replace(scan, gradients=scan.gradients.rotated(fault)), mask).tensor
            return check_coherence(tensors, mask, scan.voxel_sizes)

        given, undone = check(np.eye(3)), ""
        if path in [real.series(dataset) for dataset in ("canon", "philips_15dir", "siemens_oblique")]:
            undone = sum(abs(np.trace(check(fault).correction @ fault)) == 3 for fault in arrangements()[1:])
        row(f"{path.parents[2].name} {path.name[7:-10].rstrip('_')}", given.verdict, f"{given.lead:.0%}", undone)
    with scratch() as folder:
        shutil.copytree(real.DATA / "sherbrooke", folder / "in", copy_function=shutil.copyfile)
        shutil.copyfile(datasets.one(folder / "in", "*published.bvec"), datasets.one(folder / "in", "*_dwi.bvec"))
        output = run(folder / "in", folder, "--skip-preprocessing --stop-after preproc")
        row("sherbrooke as published", datasets.sidecar_of(output, "*preproc_dwi")["Plan"][0]["Reason"], "", "")


if __name__ == "__main__":
    run_parts(motion, pair, planted, frames, tables)
