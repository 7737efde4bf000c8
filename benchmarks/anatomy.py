"""Aligning the T1w, the field from it, unsigned pairs and lesions, on real scans. Name parts to run only those."""

import time

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine

from benchmarks.common import header, row, run, run_parts, scratch
from benchmarks.corrections import GEOMETRY
from benchmarks.tracts import agreement, profiles
from dtidl_bids.compute.device import CPU
from dtidl_bids.core.frames import grid_in_mm
from dtidl_bids.core.volume import Volume
from dtidl_bids.inputs.polarity import USUAL_READOUT
from dtidl_bids.preproc.mask import brain_mask
from dtidl_bids.registration.contrast import Diffusion
from dtidl_bids.registration.rigid import align
from tests.support import anatomy, datasets, real, scans

HEADS = ("philips_anatomy", "siemens_appa")
alignment = real.yardstick("alignment")


def rigid():
    header("raw scan", "T1w", "mm from the result of a good start", "correlation", "seconds")
    for dataset, other in zip(HEADS, HEADS[::-1], strict=True):
        scan, t1 = scans.load(dataset), anatomy.t1_of(dataset)
        mask = brain_mask(scan)
        whole, points = Diffusion.of(scan, mask, CPU), apply_affine(scan.affine, np.argwhere(mask))
        good, middle = align(whole, t1).matrix, int(np.median(np.nonzero(mask)[2]))
        brain = Volume(mask, good @ scan.affine).on_grid(t1.data.shape, t1.affine) > 0.5
        ramp = np.exp((grid_in_mm(t1.data.shape, t1.affine) - points.mean(axis=0)) @ [0.004, -0.004, 0.006])
        cases = {f"far off, {seed + 1}": (whole, t1) for seed in range(3)}
        for name, box in (("upper", np.s_[0:, 0:, middle:]), ("lower", np.s_[0:, 0:, 0:middle])):
            cases[f"far off, {name} half of the scan"] = Diffusion.of(scan.crop(box), mask[box], CPU), t1
        cases["far off, stripped"] = whole, Volume(t1.data * brain, t1.affine)
        cases["far off, shaded"] = whole, Volume(t1.data * ramp, t1.affine)
        cases["mirrored"] = whole, Volume(t1.data[::-1], t1.affine)
        cases["of another head"] = whole, anatomy.t1_of(other)
        for seed, (name, (diffusion, image)) in enumerate(cases.items()):
            motion, began = anatomy.far_off(points.mean(axis=0), seed), time.perf_counter()
            found = align(diffusion, image.moved(motion))
            error = f"{anatomy.distance(found.matrix, motion @ good, points):.2f}" if found.sound else "refused"
            row(dataset, name, error, f"{found.correlation:.2f}", f"{time.perf_counter() - began:.1f}")


def field():
    header("siemens_appa, each run alone", "difference")
    for method in ("none", "anat"):
        with scratch() as folder:
            outputs = [
                run(
                    anatomy.copy_run(folder / d / "in", "siemens_appa", d),
                    folder / d,
                    f"{GEOMETRY} --sdc-method {method}",
                )
                for d in ("AP", "PA")
            ]
            row(
                method,
                alignment.pair(anatomy.joined(datasets.one(out, "*preproc_dwi.nii.gz") for out in outputs))[
                    "difference"
                ],
            )
    options = f"{GEOMETRY} --hmc-model none --sdc-method anat"
    header("corrected by its opposed pair already", "moves by (mm RMS)")
    for dataset in HEADS:
        with scratch() as folder:
            sound = datasets.one(run(real.DATA / dataset, folder / "pair", GEOMETRY), "*preproc_dwi.nii.gz")
            output = run(anatomy.copy_run(folder / "in", dataset, source=sound), folder, options)
            hz = datasets.voxels(output, "*_fieldmap")[datasets.voxels(output, "*brain_mask") > 0]
            row(dataset, float(np.sqrt(np.mean(hz**2)) * USUAL_READOUT * nib.load(sound).header.get_zooms()[1]))
    with scratch() as folder:
        after = datasets.voxels(run(real.DATA / HEADS[0], folder, options), "*dwiref")
    print(
        f"\nphilips_anatomy's thalamus moves by {anatomy.thalamus_shift(scans.load(HEADS[0]).data[..., 0], after)} mm"
    )


def unsigned():
    header("canon, AP and PA", "difference")
    row(
        "raw",
        alignment.pair(anatomy.joined(real.series("canon", f"ortho_dir-{d}") for d in ("AP", "PA")))["difference"],
    )
    with scratch() as folder:
        series = datasets.one(run(real.DATA / "canon", folder, GEOMETRY), "*acq-ortho_desc-preproc_dwi.nii.gz")
        row("corrected", alignment.pair(alignment.load(series))["difference"])


def lesion():
    """The other hemisphere's FA profiles, and where the lesion lands in the template, against the sound scan's."""
    scan = scans.load(HEADS[0])
    data, affine, *table = datasets.read_series(real.series(HEADS[0]))
    brain = Volume(brain_mask(scan), scan.affine).on_grid(data.shape, affine) > 0.5
    cavity = anatomy.lesion_at(anatomy.lesion_centre(brain, affine), data.shape, affine)
    header(f"{anatomy.LESION_ML} ml on the left", "right tracts", "median r", "mean absolute difference", "bias", "mm")
    with scratch() as folder:
        datasets.write_series(folder / "whole", gradients=tuple(table), data=data, affine=affine)
        planted = anatomy.with_fluid(data, table[0], cavity, brain)
        datasets.write_series(folder / "cavity", gradients=tuple(table), data=planted, affine=affine)
        anatomy.write_volume(folder / "masks/sub-01/dwi/sub-01_label-L_mask.nii.gz", cavity, affine)
        before = profiles(run(folder / "whole", folder, "--skip-preprocessing"))
        points = apply_affine(affine, np.argwhere(cavity & brain))[::20]
        to_template = folder / "out/sub-01/dwi/sub-01_from-MNI152NLin2009aSym_to-dwiref_mode-image_xfm.h5"
        places = anatomy.points_by_itk(to_template, points)
        for name, dataset, options in (
            ("no lesion, another seed", "whole", "--random-seed 1"),
            ("no mask", "cavity", ""),
            ("with its mask", "cavity", f"--derivatives {folder / 'masks'}"),
        ):
            after = profiles(run(folder / dataset, folder, f"--skip-preprocessing {options}"))
            right = {tract: values for tract, values in after.items() if tract.startswith("Right")}
            off = np.linalg.norm(anatomy.points_by_itk(to_template, points) - places, axis=1).mean()
            row(name, *agreement(right, before), f"{off:.1f}")


if __name__ == "__main__":
    run_parts(rigid, field, unsigned, lesion)
