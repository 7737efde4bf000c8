"""Places that are nodes along tracts. A region is a tract of one node."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dtidl_bids.base.types import Array
from dtidl_bids.stats.neighbours import Neighbours

# TFCE's E. A line usually gets 2, but whole tracts vary together between people, and their long clusters then hide a
# stretch: in the ALS profiles, 1 found a fall in 30 nodes 70% of the time, and 2 found it 55%.
LINE_EXTENT_POWER = 1.0
# A tract's mean needs this share of the nodes that anyone has.
MIN_NODES_SHARE = 0.5
_SIDE = r"(?<![^\W_])(?:left|lh|l|(right|rh|r))(?![^\W_])"
# As a word anywhere, or where words run together, as in LeftArcuate and ArcuateR.
SIDE = re.compile(rf"(?i:{_SIDE})|^(?:Left|(Right))(?=[A-Z])|(?<=[a-z])(?:Left|L|(Right|R))$")


@dataclass(frozen=True, eq=False)
class Places:
    """Each place's tract and node. A tract's nodes stand together, in order."""

    tracts: Array
    nodes: Array

    @cached_property
    def spans(self) -> dict[str, slice]:
        starts = [0, *(np.flatnonzero(self.tracts[1:] != self.tracts[:-1]) + 1)]
        ends = [*starts[1:], len(self.tracts)]
        return {str(self.tracts[start]): slice(start, end) for start, end in zip(starts, ends, strict=True)}

    @property
    def are_profiles(self) -> bool:
        return len(self.spans) < len(self.tracts)

    def at(self, chosen: Array) -> "Places":
        return Places(self.tracts[chosen], self.nodes[chosen])

    def whole(self) -> "Places":
        """A place a tract."""
        return Places(np.array(list(self.spans)), np.zeros(len(self.spans), int))

    def neighbours(self) -> Neighbours:
        before = np.flatnonzero(self.tracts[1:] == self.tracts[:-1])
        return Neighbours.of_pairs(before, before + 1, len(self.tracts), LINE_EXTENT_POWER)

    def means(self, values: Array) -> Array:
        """From (scans, places) to (scans, tracts).

        Profiles rise and fall, so a missing node counts as the usual value there plus the scan's own mean departure.
        """
        means = np.full((len(values), len(self.spans)), np.nan)
        for number, span in enumerate(self.spans.values()):
            usual = known_mean(values[:, span], axis=0)
            departures = values[:, span] - usual
            enough = np.isfinite(departures).sum(axis=1) >= MIN_NODES_SHARE * np.isfinite(usual).sum()
            means[enough, number] = known_mean(usual, axis=0) + known_mean(departures[enough], axis=1)
        return means


def known_mean(values: Array, axis: int) -> Array:
    """As numpy's nanmean, with no warning where nothing is known."""
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.where(known, values, 0).sum(axis=axis) / known.sum(axis=axis)


def pairs(names: list[str]) -> dict[str, tuple[str, str]]:
    """The left and the right name of each pair, under what they share.

    >>> pairs(["Right Arcuate", "Forceps Minor", "Left Arcuate", "CST_L", "CST_R", "Left Uncinate"])
    {'Arcuate': ('Left Arcuate', 'Right Arcuate'), 'CST': ('CST_L', 'CST_R')}
    """
    sides: dict[str, tuple[list[str], list[str]]] = {}
    for name in names:
        if side := SIDE.search(name):
            shared = f"{name[: side.start()].rstrip(' _.-(')} {name[side.end() :].lstrip(' _.-)')}".strip()
            sides.setdefault(shared or "hemisphere", ([], []))[any(side.groups())].append(name)
    return {shared: (left[0], right[0]) for shared, (left, right) in sides.items() if len(left) == len(right) == 1}


def asymmetry(left: Array, right: Array) -> Array:
    """(L - R) / (L + R): from -1 to 1, and positive where the left is higher. NaN unless both are 0 or more."""
    defined = (left >= 0) & (right >= 0) & (left + right > 0)
    return np.where(defined, left - right, np.nan) / np.where(defined, left + right, 1)
