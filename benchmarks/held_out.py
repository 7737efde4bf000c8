"""DoDTI's held-out check on the first run of each real scan."""

from functools import partial

from benchmarks.common import header, row
from dtidl_bids.estimators.fit import fit
from dtidl_bids.estimators.trust import held_out_check
from dtidl_bids.estimators.weights import load_weights
from dtidl_bids.preproc.mask import brain_mask
from tests.support import real, scans


def main():
    estimator = partial(fit, network=load_weights("dodti").network)
    header("scan", "error, as a ratio to WLLS's", "MD bias", "MD contrast kept", "anisotropy kept", "complaints")
    for dataset in sorted({path.parents[2].name for path in real.DATA.glob("*/sub-01/dwi/*_dwi.nii.gz")}):
        scan = scans.load(dataset)
        check = held_out_check(scan, brain_mask(scan), estimator)
        row(
            dataset, check.ratio, check.md_bias, check.contrast_kept, check.anisotropy_kept, "; ".join(check.complaints)
        )


if __name__ == "__main__":
    main()
