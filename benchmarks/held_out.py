"""DoDTI's held-out check on the first run of each real scan: where `auto` would take WLLS."""

from benchmarks.common import header, row
from dtidl_bids.estimators.trust import held_out_check
from dtidl_bids.estimators.weights import load_weights
from dtidl_bids.preproc.mask import brain_mask
from tests.support import real, scans


def main():
    network = load_weights("dodti").network
    header("scan", "b", "directions held out", "error, as a ratio to WLLS's", "auto takes")
    for dataset in sorted({path.parents[2].name for path in real.DATA.glob("*/sub-01/dwi/*_dwi.nii.gz")}):
        scan = scans.load(dataset)
        check = held_out_check(scan, brain_mask(scan), network)
        lowest = scan.gradients.bvals[scan.gradients.shells()[0]].mean()
        row(dataset, f"{lowest:.0f}", check.directions, check.ratio, "dodti" if check.passed else "wlls")


if __name__ == "__main__":
    main()
