"""A folder as each release of QSIPrep leaves it, by its source and the lists of outputs in its own tests."""

import json

import nibabel as nib
import numpy as np

from tests.support import datasets
from tests.support.anatomy import write_volume

# One of each layout.
VERSIONS = ("0.16.1", "0.22.1", "1.0.2", "1.1.1")
TEMPLATE = "MNI152NLin2009cAsym"


def write(root, version, gradients=None, data=None, affine=None, t1=None):
    """The series and its mask, as stored. `t1` is a Volume in the series' frame."""
    release = tuple(map(int, version.split(".")))
    acpc = release >= (0, 24)
    space = "space-ACPC" if acpc else "space-T1w"
    bvals, bvecs = gradients or datasets.table(12)
    raw = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05, "EchoTime": 0.08, "B0FieldSource": "pepolar"}
    path = datasets.write_series(root, f"sub-01_{space}_desc-preproc_dwi", (bvals, bvecs), data, affine, order="LPS")
    np.savetxt(datasets.sibling(path, ".bvec"), (bvecs * [-1, -1, 1]).T, fmt="%.8f")
    np.savetxt(datasets.sibling(path, ".b"), np.c_[bvecs, bvals], fmt=["%.8f"] * 3 + ["%d"])
    sidecar = datasets.sibling(path, ".json")
    sidecar.write_text(json.dumps(raw | {"SourceMetadata": {"a_dwi.nii.gz": raw}, "Sources": ["a_dwi.nii.gz"]}))
    if not acpc:
        sidecar.unlink()

    image = nib.load(path)
    b0 = image.get_fdata()[..., 0]
    mask = b0 > 0.1 * np.percentile(b0, 95)
    images, others = _names(release, space)
    for name in images:
        folder, _, ending = name.partition("/")
        volume, grid = (t1.data, t1.affine) if t1 and folder == "anat" else (b0, image.affine)
        volume = volume > 0.1 * np.percentile(volume, 95) if ending.endswith("mask") else volume
        write_volume(root / f"sub-01/{folder}/sub-01_{ending}.nii.gz", volume, grid)
    for name in others:
        folder, _, ending = name.partition("/")
        (root / f"sub-01/{folder}/sub-01_{ending}").write_text("{}" if ending.endswith(".json") else "x\n")
    _describe(root, version, release)
    return image.get_fdata(), mask


def _names(release, space):
    """Of its images, and of its other files."""
    images = [f"dwi/{space}_desc-brain_mask", f"dwi/{space}_dwiref"]
    if release >= (0, 24):
        anatomy, frame = ["space-ACPC_"], "ACPC"
        images += [f"dwi/{space}_model-eddy_stat-cnr_dwimap", "anat/space-ACPC_desc-aseg_dseg"]
        others = [f"dwi/{space}_{end}" for end in ("desc-image_qc.tsv", "desc-slice_qc.json")]
        others += [f"dwi/{space}_desc-preproc_dwi.b_table.txt", "dwi/desc-confounds_timeseries.tsv"]
        others += ["anat/space-ACPC_desc-preproc_T1w.json", "anat/from-anat_to-ACPC_mode-image_xfm.mat"]
    else:
        anatomy, frame = ["", f"space-{TEMPLATE}_"], "T1w"
        images += [f"dwi/{space}_desc-eddy_cnr"]
        others = ["dwi/confounds.tsv", "dwi/desc-ImageQC_dwi.csv", "dwi/desc-SliceQC_dwi.json", "dwi/dwiqc.json"]
        others += ["anat/from-orig_to-T1w_mode-image_xfm.txt"]
        others += [f"dwi/{space}_desc-preproc_dwi.txt"] if release >= (0, 22) else []
    images += [f"anat/{start}{end}" for start in anatomy for end in ("desc-preproc_T1w", "desc-brain_mask", "dseg")]
    return images, [*others, f"anat/from-{frame}_to-{TEMPLATE}_mode-image_xfm.h5"]


def _describe(root, version, release):
    maker = {"Name": "qsiprep", "Version": version}
    about = {"Name": "qsiprep output", "BIDSVersion": "1.1.1", "PipelineDescription": maker}
    about |= {"GeneratedBy": [maker]} if release >= (0, 19, 1) else {}
    about |= {"DatasetType": "derivative"} if release >= (1, 1) else {}
    (root / "dataset_description.json").write_text(json.dumps(about))
    (root / "sub-01.html").write_text("<html></html>")
    if release < (0, 24):
        (root / "dwiqc.json").write_text("{}")
    if release >= (0, 22):
        (root / ".bidsignore").write_text("*.html\nlogs/\nfigures/\n*_xfm.*\n*_timeseries.tsv\n")
