"""Holding each volume of a run against what the gradient table says of it."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import ndimage

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array
from dtidl_bids.core.gradients import Gradients, count_directions, quadratic_terms
from dtidl_bids.core.scan import Scan
from dtidl_bids.preproc import gain_steps
from dtidl_bids.preproc.findings import Checked, head_voxels, name_volumes

# Below this b-value a weighted volume is too like a b0 to judge by.
MIN_B = 400
# In mm^2/s. Fixed tissue, the slowest there is, stays above it.
MIN_DIFFUSIVITY = 0.1e-3
# Logs of a volume's level. Within a real shell they stay within 0.1 of the median, and b0 volumes within 0.02.
ODD_WEIGHTED, ODD_B0 = 0.22, 0.1
# The median difference in logs between two b0 volumes, beyond their levels. A move of 6 mm gives 0.22.
UNLIKE_B0 = 0.3
# Of the variation with direction, beyond chance. A tensor explains 0.7 or more of it in real scans.
MIN_EXPLAINED = 0.3


def check_volumes(scan: Scan, numbers: Array) -> Checked:
    """`numbers` are the volumes' places in the file. Raises DataError where the table cannot be that of the run."""
    table = scan.gradients
    shell = next((s for s in table.shells() if len(s) >= 3 and table.bvals[s].mean() >= MIN_B), None)
    if shell is None:
        return Checked(scan)
    coarse = replace(scan, data=scan.data[::2, ::2])
    head = head_voxels(coarse)
    signal = coarse.signal(head)
    logs = np.log(np.maximum(signal, 1e-3 * signal.mean()))
    logs -= np.median(logs[:, shell], axis=1, keepdims=True)
    false_b0, notes, doubts = _judge_b0(logs, table, shell, numbers)
    kept = np.setdiff1d(np.arange(len(table)), false_b0)
    doubts += _judge_directions(coarse, head, shell)
    scan, levels, numbers = scan.select(kept), np.median(logs, axis=0)[kept], numbers[kept]

    gains, unsure = np.zeros(len(kept)), list[str]()
    for step in gain_steps.find(levels, scan.gradients):
        words = f"the gain changes by a factor of {np.exp(step.size):.2f} at {name_volumes(numbers[[step.start]])}"
        if step.certain:
            gains[step.start :] -= step.size
            notes.append(f"{words}, and the rest is scaled back")
        else:
            unsure.append(f"{words} or near it, and the b0 volumes do not show how to undo that; check the .bval")
    if gains.any():
        scan = replace(scan, data=scan.data * np.exp(gains).astype(np.float32))
    doubts = doubts + unsure[:1] or _judge_levels(levels + gains, scan.gradients, numbers)
    return Checked(scan, tuple(notes), tuple(doubts))


def check_joined(scan: Scan, mask: Array) -> list[str]:
    """What speaks against runs that were matched by their b0 volumes being one series."""
    signal = replace(scan, data=scan.data[::2, ::2]).signal(mask[::2, ::2])
    logs = np.log(np.maximum(signal, 1e-3 * signal.mean()))
    levels = np.median(logs - np.median(logs, axis=1, keepdims=True), axis=0)
    return _judge_levels(levels, scan.gradients, np.arange(len(levels)))


def _judge_b0(logs: Array, table: Gradients, shell: Array, numbers: Array) -> tuple[Array, list[str], list[str]]:
    """The volumes that are listed as b0 and are none. `logs` are relative to the median of `shell`."""
    b, levels, b0 = table.bvals[shell].mean(), np.median(logs, axis=0), np.flatnonzero(table.is_b0)
    if not len(b0):
        return b0, [], []
    judged = table.bvals >= table.bvals[shell].min()
    bright = b0[levels[b0] > min(MIN_DIFFUSIVITY * b, 0.2)]
    if not len(bright):
        others = np.flatnonzero(judged & (levels > min(0.35e-3 * b, 0.6)))
        raise DataError(
            f"the .bval lists {name_volumes(numbers[b0])} as b0, which is no brighter than the weighted volumes"
            + (f", while {name_volumes(numbers[others])} looks like one" if len(others) else "")
            + "; check the order of the table, and the scaling of the volumes"
        )
    # Fluid is bright in a b0 alone, whatever its gain: 1 is the contrast of a b0, and 0 that of a weighted volume.
    detail, reference = logs - levels, bright[0]
    model = detail[:, reference]
    likeness = model @ detail / max(model @ model, 1e-12)
    if len(hidden := np.flatnonzero(judged & (likeness > 0.7) & (levels > 0.7 * levels[reference]))):
        raise DataError(
            f"the .bval lists {name_volumes(numbers[hidden])} as weighted, which looks like a b0; "
            "check the order of the table"
        )
    false = b0[(likeness[b0] < 0.5) & (levels[b0] < 0.5 * levels[reference])]
    spread = np.median(np.abs(detail), axis=0)
    trace = false[spread[false] < 0.6 * np.median(spread[shell])]
    notes = [f"{name_volumes(numbers[trace])} is listed as b0, but by its signal is a trace image; it is left out"]
    unknown = np.setdiff1d(false, trace)
    doubts = [f"{name_volumes(numbers[unknown])} is listed as b0, but looks weighted; it is left out. Check the .bval"]
    # A map that the scanner derived, such as ADC, can be as bright as a b0.
    apart = np.median(np.abs(detail - model[:, None]), axis=0)
    alien = np.setdiff1d(b0[apart[b0] > UNLIKE_B0], false)
    unlike = [f"the b0 volumes do not show the same thing: {name_volumes(numbers[alien])} is unlike the first"]
    return false, notes[: len(trace)], doubts[: len(unknown)] + unlike[: len(alien)]


def _judge_levels(levels: Array, table: Gradients, numbers: Array) -> list[str]:
    b0, shells, doubts = np.flatnonzero(table.is_b0), table.shells(), list[str]()
    for volumes, limit in [(b0, ODD_B0), *((shell, ODD_WEIGHTED) for shell in shells)]:
        offsets = gain_steps.unexplained(levels[volumes], table[volumes]) if len(volumes) else levels[:0]
        if len(odd := volumes[np.abs(offsets) > limit]):
            doubts.append(
                f"the intensity of {name_volumes(numbers[odd])} is off by a factor of up to "
                f"{np.exp(np.abs(offsets).max()):.2f} from the other volumes at b = {table.bvals[volumes].mean():.0f}; "
                "check the gain and the .bval"
            )
    if not len(b0):
        return doubts
    losses = [(table.bvals[s].mean(), np.median(levels[b0]) - np.median(levels[s])) for s in shells]
    for (low, first), (high, second) in pairwise(losses):
        # Tissue loses signal more slowly at higher b, and noise puts a floor under it, but never by this much.
        ratio = high / low
        if MIN_B <= low <= 3000 and ratio >= 1.3 and not 1 + 0.15 * min(ratio - 1, 1) < second / first < 1.35 * ratio:
            doubts.append(
                f"the shell at b = {low:.0f} keeps {np.exp(-first):.0%} of the signal and that at b = {high:.0f} "
                f"keeps {np.exp(-second):.0%}, which no brain does; check the .bval and the shells' gains"
            )
    return doubts


def _judge_directions(scan: Scan, head: Array, shell: Array) -> list[str]:
    """Vectors in another order than the volumes leave a tensor nothing to explain. So does heavy noise."""
    bvecs = scan.gradients.bvecs[shell]
    inner = ndimage.binary_erosion(head, iterations=2, border_value=1)
    if count_directions(bvecs) < 12 or inner.sum() < 500:
        return []
    smooth = np.stack([ndimage.uniform_filter(scan.data[..., number], 3)[inner] for number in shell], axis=1)
    logs = np.log(np.maximum(smooth, 1e-3 * smooth.mean()))
    logs -= logs.mean(axis=1, keepdims=True)
    logs -= logs.mean(axis=0)
    terms = quadratic_terms(bvecs)
    left, whole = np.square(logs - logs @ terms @ np.linalg.pinv(terms)).sum(), np.square(logs).sum()
    if left / (len(shell) - 6) <= (1 - MIN_EXPLAINED) * whole / (len(shell) - 1):
        return []
    return [
        "the signal hardly follows the directions: the .bvec may be in another order or of another scan, "
        "or noise drowns the signal"
    ]
