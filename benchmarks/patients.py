"""Whether disease shows in the profiles, and leaves the rest alone. Name parts to run only those."""

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.affines import apply_affine

from benchmarks.common import THREADS, header, row, run, run_parts, scratch
from dtidl_bids.cli.common import limit_threads
from dtidl_bids.core.frames import grid_in_mm, voxel_sizes
from dtidl_bids.tracts import bundles
from dtidl_bids.tracts.profiles import NODES, in_mask
from tests.support import datasets, disease, real
from tests.support.placed import Placed

PLAIN = "--skip-preprocessing --bvec-check off"
# A scan that guided choices, and a training head, each with a seed for its lesions' places.
PLANTED = (("sherbrooke", 0), ("philips_realigned", 1))
LESIONS = ("stroke/Subject_001", "stroke/Subject_041", "stroke/Subject_081", "ms/patient01", "ms/patient04")
VENTRICLES_ML = (70, 170)


def planted():
    fewdir, patient = real.yardstick("fewdir"), real.yardstick("patient")
    for dataset, seed in PLANTED:
        with scratch() as folder:
            made = patient.Patient(fewdir.load(real.series(dataset)), folder / "warp.npy", 6, seed)
            made.write(folder / "in")
            scores = made.score(run(folder / "in", folder, PLAIN))
        columns = ("nodes", "map", "profile", "elsewhere", "shape")
        header(f"6 directions of {dataset}", *columns)
        for name, found in scores.items():
            row(name, *(found.get(column, "") for column in columns))


def diseased():
    with scratch() as folder:
        output = run(real.DATA / "diseased", folder, PLAIN)
        nodes = pd.read_csv(datasets.one(output, "*profiles_tractography.csv"))
        statuses = pd.read_csv(datasets.one(output, "*bundles_tractography.tsv"), sep="\t")["status"]
    header("scan", "tracts with a whole profile", "interrupted", "missing", "mean of tracked")
    whole = (nodes.groupby("tractID")["dti_fa"].count() == NODES).sum()
    row("diseased", whole, (statuses == "interrupted").sum(), (statuses == "missing").sum(), nodes["tracked"].mean())


def load():
    """Real shapes, filled with fluid, against the scan's streamlines from before. The baseline counts survivors."""
    healthy = Placed.of("sherbrooke")
    before = healthy.tracts()
    places = healthy.placement.registration.warp.forward(grid_in_mm(healthy.mask.shape, healthy.affine))
    header("lesion", "ml", "tracts hit", "share: bias, worst, within", "disconnection", "share, by what survived")
    for name in LESIONS:
        image = nib.load(real.DATA / f"lesion_masks/{name}.nii.gz")
        lesion = in_mask(image.get_fdata() > 0.5, image.affine, places) & healthy.mask
        after = healthy.changed(disease.with_lesion(healthy.tensors, lesion, md=None, anisotropy=0), lesion).tracts()

        def loads(tracts, streamlines, lesion=lesion):
            return np.array([bundles.lesion_load(getattr(t, streamlines), lesion, healthy.affine) for t in tracts])

        true = loads(before, "streamlines")
        hit = true[:, 1] > 0.05
        errors = (loads(after, "course") - true)[hit].T
        survivors = (np.nan_to_num(loads(after, "streamlines")) - true)[hit, 0]
        cells = (
            f"{each.mean():+.3f}, {np.abs(each).max():.2f}, {(np.abs(each) <= tolerance).sum()}"
            for each, tolerance in zip((*errors, survivors), (0.05, 0.15, 0.05), strict=True)
        )
        row(name, round(lesion.sum() * voxel_sizes(healthy.affine).prod() / 1000), hit.sum(), *cells)


def ventricles():
    healthy = Placed.of("sherbrooke")
    white_md = healthy.maps.md[healthy.placement.template_white].mean()
    header("sherbrooke's ventricles, ml", "white matter lies off by, mm", "95th percentile", "its MD")
    for millilitres in VENTRICLES_ML:
        source = disease.swelling(healthy.maps.md, healthy.mask, voxel_sizes(healthy.affine), millilitres)
        swollen = healthy.changed(disease.moved(healthy.tensors, source))
        white = swollen.placement.template_white
        found = swollen.placement.registration.warp.forward(apply_affine(healthy.affine, np.argwhere(white)))
        true = healthy.placement.registration.warp.forward(apply_affine(healthy.affine, source[:, white].T))
        off = np.linalg.norm(found - true, axis=1)
        change = swollen.maps.md[white].mean() / white_md - 1
        row(millilitres, f"{off.mean():.1f}", f"{np.percentile(off, 95):.1f}", f"{change:+.1%}")


if __name__ == "__main__":
    limit_threads(THREADS)
    run_parts(planted, diseased, load, ventricles)
