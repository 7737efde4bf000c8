"""Stand-ins for topup, applytopup and eddy. They refuse what FSL refuses and write the files that FSL writes.

Their options, and what they do with a head that moved, were held against the real programs (see docs/fsl.md).
Their results are fixed patterns, by which a test can tell that each file was read in the right frame.
"""

import json
import os
import sys
from pathlib import Path

import nibabel as nib
import numpy as np

OPTIONS = {
    "topup": "imain datain config out fout iout logout dfout rbmout jacout subsamp nthr",
    "applytopup": "imain datain inindex topup out method interp datatype",
    "eddy": "imain mask acqp index bvecs bvals out topup field flm slm interp nvoxhp ff niter resamp repol ol_type "
    "ol_nstd data_is_shelled cnr_maps initrand nthr",
}
SWITCHES = {"repol", "data_is_shelled", "cnr_maps", "initrand"}
REQUIRED = {
    "topup": "imain datain",
    "applytopup": "imain datain inindex topup out",
    "eddy": "imain mask acqp index bvecs bvals out",
}
CHOICES = {
    "method": "jac lsr",
    "interp": "spline trilinear",
    "datatype": "preserve char short int float double",
    "flm": "movement linear quadratic cubic",
    "slm": "none linear quadratic",
    "resamp": "jac lsr",
    "ol_type": "sw gw both",
}
RANGES = {"nvoxhp": (100, 50000), "ff": (1, 10), "ol_nstd": (1.96, np.inf), "nthr": (1, np.inf)}
FIELD_HZ = 20.0
# With `moved`, the head has left so many of the top slices in some volume.
LOST_SLICES = 5
# By volume, in eddy's own order, and slice: how much brighter its replacement is.
OUTLIERS = {(3, 5): 1.5, (4, 6): 1.02}
FAILURE = "echo 'EDDY:::  no CUDA device'; echo 'EDDY:::  eddy.cpp:::  Exception thrown'; echo Eddy failed; exit 1"
MOTION = [1.0, 2.0, 3.0, 0.0, 0.0, 0.02]


def install(
    folder, names=("topup", "applytopup", "eddy_cpu"), broken=(), old_topup=False, failure=FAILURE, moved=False
):
    """Executables in `folder`, which note each call in calls.jsonl beside them."""
    folder.mkdir(parents=True)
    (folder.parent / "etc/flirtsch").mkdir(parents=True)
    (folder.parent / "etc/flirtsch/b02b0.cnf").write_text("--subsamp=2,2,2,2,2,1,1,1,1")
    for name in names:
        body = f'OLD_TOPUP={int(old_topup)} MOVED={int(moved)} exec "{sys.executable}" "{__file__}" "$0" "$@"'
        (folder / name).write_text("#!/bin/sh\n" + (failure if name in broken else body))
        (folder / name).chmod(0o755)


def calls(folder):
    log = folder / "calls.jsonl"
    return [json.loads(line) for line in log.read_text().splitlines()] if log.exists() else []


def require(condition, complaint):
    if not condition:
        sys.exit(complaint)


def load(name):
    image = nib.load(next(path for end in ("", ".nii.gz", ".nii") if (path := Path(name + end)).is_file()))
    return image.get_fdata(dtype=np.float32), image.affine


def save(name, data, affine):
    name = name.removesuffix(".gz").removesuffix(".nii")
    ending = {"NIFTI_GZ": ".nii.gz", "NIFTI": ".nii"}[os.environ["FSLOUTPUTTYPE"]]
    nib.Nifti1Image(np.asarray(data, dtype=np.float32), affine).to_filename(name + ending)


def moved():
    return os.environ["MOVED"] == "1"


def masked(data):
    """FSL writes zero in every volume where any one was out of view."""
    return data * (np.arange(data.shape[2]) < data.shape[2] - LOST_SLICES)[:, None]


def acqparams(name):
    rows = np.loadtxt(name, ndmin=2)
    require(rows.shape[1] == 4 and ((rows[:, :3] != 0).sum(axis=1) == 1).all(), "invalid acquisition parameters")
    require(np.allclose(np.linalg.norm(rows[:, :3], axis=1), 1), "the phase-encoding vector must have length one")
    return rows


def topup(options):
    (data, affine), rows = load(options["imain"]), acqparams(options["datain"])
    require(data.ndim == 4 and len(rows) == data.shape[3], "mismatch between --datain and --imain")
    require(not rows[:, 2].any(), "third element of pevec must be zero")
    require(Path(options["config"]).is_file(), "cannot find the configuration file")
    factors = [int(factor) for factor in options.get("subsamp", "2,2,2,2,2,1,1,1,1").split(",")]
    require(len(factors) == 9, "--subsamp needs a value for each level")
    require(not any(n % max(factors) for n in data.shape[:3]), "subsampling levels incompatible with image data")
    save(options["out"] + "_fieldcoef", np.zeros((4, 4, 4)), np.eye(4))
    np.savetxt(options["out"] + "_movpar.txt", np.outer(np.arange(len(rows)) > 0, MOTION) * moved())
    save(options["fout"], np.full(data.shape[:3], FIELD_HZ) + np.linspace(-25, 25, data.shape[2]), affine)
    save(options["iout"], data, affine)
    for number in range(1, len(rows) + 1):
        save(f"{options['dfout']}_{number:02d}", np.zeros((2, 2, 2)), affine)
        save(f"{options['jacout']}_{number:02d}", np.zeros((2, 2, 2)), affine)
        np.savetxt(f"{options['rbmout']}_{number:02d}.mat", np.eye(4))


def topup_rows(base):
    require(".nii" not in base, "filename must be given without extension")
    require(any(Path().glob(f"{base}_fieldcoef.nii*")), "cannot read the field's coefficients")
    return len(np.loadtxt(base + "_movpar.txt", ndmin=2))


def applytopup(options):
    (data, affine), rows = load(options["imain"]), acqparams(options["datain"])
    require(options.get("method", "lsr") == "jac", "lsr needs opposed pairs")
    require(1 <= int(options["inindex"]) <= min(len(rows), topup_rows(options["topup"])), "invalid --inindex")
    *direction, readout = rows[int(options["inindex"]) - 1]
    # FSL flips the first axis of a right-handed image, and leaves the table alone.
    direction[0] *= -np.sign(np.linalg.det(affine))
    data = np.roll(data, [-round(d * readout * FIELD_HZ) for d in direction], (0, 1, 2))
    save(options["out"], masked(data) if moved() and options["inindex"] != "1" else data, affine)


def eddy(options):
    (data, affine), (mask, _), rows = load(options["imain"]), load(options["mask"]), acqparams(options["acqp"])
    index, bvals, bvecs = (np.loadtxt(options[name]) for name in ("index", "bvals", "bvecs"))
    count, out = data.shape[3], options["out"]
    require(mask.shape == data.shape[:3] and mask.any(), "mismatch between --mask and --imain")
    require(
        index.shape == bvals.shape == (count,) and bvecs.shape == (3, count), "mismatch between --imain and a table"
    )
    require(index.min() >= 1 and index.max() <= len(rows), "mismatch between --index and --acqp")
    require(((rows[:, 3] >= 0.01) & (rows[:, 3] <= 0.2)).all(), "unrealistic read-out time")
    require(not {"topup", "field"} <= options.keys(), "one cannot specify both --field and --topup")
    require("topup" not in options or topup_rows(options["topup"]) == len(rows), "mismatch between --topup and --acqp")
    require(
        "field" not in options or load(options["field"])[0].shape == mask.shape, "mismatch between --field and --imain"
    )
    require(options.get("ol_type", "sw") == "sw", "group-wise outliers need a multiband factor")
    require(len(np.unique(np.round(bvals[bvals > 100], -2))) <= 5 or "data_is_shelled" in options, "not shelled")
    save(out, masked(data) if moved() else data, affine)
    save(out + ".eddy_cnr_maps", np.ones((*mask.shape, 2)), affine)
    np.savetxt(out + ".eddy_parameters", np.outer(np.arange(count) > 0, MOTION + [0] * 10))
    np.savetxt(out + ".eddy_rotated_bvecs", np.where(bvals > 100, bvecs, np.nan))
    outliers = np.zeros((count, data.shape[2]))
    for (volume, number), gain in OUTLIERS.items():
        outliers[volume, number] = 1
        data[:, :, number, volume] *= gain
    save(out + ".eddy_outlier_free_data", data, affine)
    np.savetxt(
        out + ".eddy_outlier_map", outliers, fmt="%d", header="One row per scan, one column per slice.", comments=""
    )


def parse(words, known):
    """A long option takes its value after =. A short one takes the next word, so -d=float is no option at all."""
    options = {}
    for word in words:
        option, _, value = word.removeprefix("--").partition("=")
        require(word.startswith("--") and option in known, f"{word}: option does not exist")
        require(bool(value) != (option in SWITCHES), f"{word}: missing or unexpected argument")
        require(option not in CHOICES or value in CHOICES[option].split(), f"invalid --{option} parameter")
        require(option not in RANGES or RANGES[option][0] <= float(value) <= RANGES[option][1], f"{word}: out of range")
        options[option] = value
    return options


def main(path, *words):
    name = Path(path).name
    kind = name.partition("_")[0]
    threaded = name in ("eddy_cpu", "eddy") or (name == "topup" and os.environ["OLD_TOPUP"] == "0")
    known = [option for option in OPTIONS[kind].split() if option != "nthr" or threaded]
    require(words != ("--help",), "usage: " + " ".join(f"--{option}" for option in known))
    options = parse(words, known)
    require(set(REQUIRED[kind].split()) <= options.keys(), "a compulsory option has not been set")
    gpu = os.environ.get("CUDA_VISIBLE_DEVICES")
    with Path(path).with_name("calls.jsonl").open("a") as log:
        print(json.dumps({"program": name, "options": options, "folder": str(Path.cwd()), "gpu": gpu}), file=log)
    globals()[kind](options)


if __name__ == "__main__":
    main(*sys.argv[1:])
