"""Whether a study's conclusions survive each estimator, through the command, by the yardstick study.py."""

import argparse

from scipy import ndimage

from benchmarks.common import header, row, run, scratch
from benchmarks.few_directions import tensors
from dtidl_bids.core.settings import NETWORKS
from tests.support import real

BLUR_VOXELS = 0.8
ROWS = {
    "worth, in directions": ("{:.1f}", "worth"),
    "angle, as a ratio to WLLS's": ("{:.3f}", "angle"),
    "white-matter FA bias": ("{:+.1%}", "bias"),
    "diffuse FA change kept": ("{:.2f}", "diffuse_fa_kept"),
    "focal change kept: FA, MD": ("{:.2f}", "focal_fa_kept", "focal_md_kept"),
    "shift with noise: WM FA, WM MD, GM FA": ("{:+.1%}", "noise_shift_wm_fa", "noise_shift_wm_md", "noise_shift_gm_fa"),
    "shift with scan length: WM FA, GM FA": ("{:+.1%}", "length_shift_wm_fa", "length_shift_gm_fa"),
}
fewdir, yardstick = real.yardstick("fewdir"), real.yardstick("study")


def scores(study, found):
    report = study.stick.report(found["base"])
    return study.report(found) | {"angle": report["ratio"]["angle"], "bias": report["estimate"]["wm_fa_bias"]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", nargs="?", default="sherbrooke")
    parser.add_argument("--snr", type=float)
    parser.add_argument("--estimator", nargs="+", default=NETWORKS)
    arguments = parser.parse_args()
    scan = fewdir.load(real.series(arguments.dataset))
    study, columns = yardstick.Study(scan, 6, arguments.snr), {}
    # Each call draws its noise anew, and all methods must get the same.
    subjects = study.subjects()
    study.subjects = lambda: subjects
    for label, sigma in (("WLLS", 0), ("blur + WLLS", BLUR_VOXELS)):
        found = {
            name: fewdir.wlls(
                ndimage.gaussian_filter(data, (sigma,) * 3 + (0,))[study.mask], scan.bvals[kept], scan.world_bvecs[kept]
            )
            for name, (kept, data) in subjects.items()
        }
        columns[label] = scores(study, found)
    with scratch() as folder:
        study.write(folder / "in")
        options = f"--skip-preprocessing --bvec-check off --stop-after maps --estimator {' '.join(arguments.estimator)}"
        output = run(folder / "in", folder, options)
        for method in arguments.estimator:
            columns[method] = scores(study, {n: tensors(study.stick, output / f"sub-{n}", method) for n in subjects})
    header(f"{arguments.dataset}, 6 directions", *columns)
    for words, (form, *keys) in ROWS.items():
        row(words, *(", ".join(form.format(found[key]) for key in keys) for found in columns.values()))


if __name__ == "__main__":
    main()
