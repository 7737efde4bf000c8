"""How far the header's voxel size alone moves FA: the same 6 directions of sherbrooke, said to be of other sizes."""

import dtidl_bids
from benchmarks.common import header, row
from tests.support import real

SIZES_MM = (1.3, 1.8, 2.5, 3.5)
fewdir = real.yardstick("fewdir")


def main():
    scan = fewdir.load(real.series("sherbrooke"))
    stick = fewdir.Yardstick(scan, 6)
    table = scan.bvals[stick.short], scan.world_bvecs[stick.short]
    header("voxel size (mm)", "DoDTI's white-matter FA bias")
    for size in SIZES_MM:
        maps = dtidl_bids.fit_tensor(stick.short_data, *table, voxel_size=size, mask=stick.mask)
        row(f"{size}", f"{stick.report(maps.tensor[stick.mask])['estimate']['wm_fa_bias']:+.1%}")


if __name__ == "__main__":
    main()
