"""Every estimator on short scans cut from real ones, through the command, scored by the yardstick fewdir.py."""

import argparse

from scipy import ndimage

from benchmarks.common import header, row, run, scratch
from dtidl_bids.core.settings import NETWORKS
from dtidl_bids.estimators.maps import TensorMaps, tensors_of
from tests.support import datasets, real

CASES = ["sherbrooke:6", "sherbrooke:30", "uih:6"]
fewdir = real.yardstick("fewdir")


def tensors(yardstick, output, method):
    def read(parameter):
        path = datasets.one(output, f"*param-{parameter}_desc-{method}_dwimap.nii.gz")
        return fewdir.on_grid_of(yardstick.scan, path)[yardstick.mask]

    if method != "superdti":
        return read("diffusivity")
    return tensors_of(TensorMaps(read("md"), read("fa"), read("v1")))


def show(label, yardstick, found):
    report = yardstick.report(found)
    row(label, *report["ratio"].values(), f"{report['estimate']['wm_fa_bias']:+.1%}")


def with_defaults(dataset, scan):
    """The raw short scan through all defaults, against a reference that is corrected too, but not denoised."""
    with scratch() as folder:
        whole = run(real.DATA / dataset, folder / "whole", "--denoise-method none --stop-after preproc")
        yardstick = fewdir.Yardstick(fewdir.load(datasets.one(whole, "*preproc_dwi.nii.gz")), 6)
        fewdir.make(scan, yardstick.short, scan.data[..., yardstick.short], folder / "in")
        output = run(folder / "in", folder, "--stop-after maps")
        show("dodti, all defaults", yardstick, tensors(yardstick, output, "dodti"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, metavar="DATASET:DIRECTIONS")
    parser.add_argument("--estimator", nargs="+", default=NETWORKS)
    arguments = parser.parse_args()
    for case in arguments.cases:
        dataset, count = case.split(":")
        scan = fewdir.load(real.series(dataset))
        yardstick = fewdir.Yardstick(scan, int(count))
        plain = yardstick.fit(yardstick.short)
        header(f"{dataset}, {count} directions", "FA", "MD", "angle", "signal", "FA bias")
        errors = yardstick.errors(plain)
        row("WLLS (absolute errors)", *list(errors.values())[:4], f"{errors['wm_fa_bias']:+.1%}")
        blurred = ndimage.gaussian_filter(yardstick.short_data, (0.5, 0.5, 0.5, 0))
        table = scan.bvals[yardstick.short], scan.world_bvecs[yardstick.short]
        show("blur + WLLS", yardstick, fewdir.wlls(blurred[yardstick.mask], *table))
        with scratch() as folder:
            fewdir.make(scan, yardstick.short, yardstick.short_data, folder / "in")
            output = run(
                folder / "in",
                folder,
                f"--skip-preprocessing --stop-after maps --estimator {' '.join(arguments.estimator)}",
            )
            for method in arguments.estimator:
                show(method, yardstick, tensors(yardstick, output, method))
            only_denoised = "--denoise-method mppca --unringing-method none --hmc-model none --stop-after maps"
            run(folder / "in", folder, f"{only_denoised} --estimator wlls dodti")
            show("MP-PCA + WLLS", yardstick, tensors(yardstick, output, "wlls"))
            show("MP-PCA + dodti", yardstick, tensors(yardstick, output, "dodti"))
        if count == "6":
            with_defaults(dataset, scan)


if __name__ == "__main__":
    main()
