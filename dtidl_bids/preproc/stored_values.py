"""Values that were spoilt in storing them: integers that wrapped or saturated, and an offset."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from dtidl_bids.base.types import Array
from dtidl_bids.core.scan import Scan
from dtidl_bids.preproc.findings import Checked, head_voxels, name_volumes

INT16_SPAN = 1 << 16
# Shares of the head's voxels in one volume. Sound scans stay under a tenth of each.
SATURATED, WRAPPED, NEGATIVE = 0.003, 0.001, 0.01


def check_values(scan: Scan, numbers: Array, slope: float = 1.0, intercept: float = 0.0) -> Checked:
    """`numbers` are the volumes' places in the file, and `slope` and `intercept` the header's scaling."""
    lows, highs, span = scan.data.min(axis=(0, 1, 2)), scan.data.max(axis=(0, 1, 2)), INT16_SPAN * slope
    notes, doubts = list[str](), list[str]()
    if not intercept and -0.501 * span < lows.min() < -0.25 * span and 0.35 * span < highs.max() < 0.501 * span:
        scan = replace(scan, data=np.where(scan.data < 0, scan.data + np.float32(span), scan.data))
        notes.append(
            f"values above 32767 wrapped to negative ones in {name_volumes(numbers[lows < 0])}, and are restored"
        )
        lows, highs = np.zeros_like(lows), scan.data.max(axis=(0, 1, 2))
    head, brightest = head_voxels(scan), int(highs.argmax())
    volume = scan.data[..., brightest]
    typical, top = float(np.median(volume[head])), highs[brightest]
    where = name_volumes(numbers[[brightest]])
    if top > 1.1 * typical and (share := (volume[head] == top).mean()) > SATURATED:
        doubts.append(f"{share:.1%} of the head is clipped at {top:g} in {where}, so MD is too low there")
    elif (share := _holes_in_the_brightest(volume / top, head)) > WRAPPED:
        doubts.append(
            f"the brightest parts of {where} have dark holes, as if values above {top:g} overflowed and wrapped"
        )
    negative = [n for n in np.flatnonzero(lows < 0) if (scan.data[..., n][head] < -0.1 * typical).mean() > NEGATIVE]
    if negative:
        doubts.append(f"the head has negative values in {name_volumes(numbers[negative])}; magnitude images have none")
    if intercept > 0 and lows.min() > 0.1 * np.median(scan.data[..., int(highs.argmin())][head]):
        doubts.append(
            f"no value is under {lows.min():g}: the header's scl_inter adds an offset, which lowers MD and FA"
        )
    return Checked(scan, tuple(notes), tuple(doubts))


def _holes_in_the_brightest(volume: Array, head: Array) -> float:
    """The share of the head that is nearly black right beside a voxel that is nearly at the maximum, 1."""
    return float((ndimage.binary_dilation(volume > 0.85) & (volume < 0.12))[ndimage.binary_fill_holes(head)].mean())
