"""Which of a table's values are tested: the tracts that were named, and no filler for what was not measured."""

import re
from pathlib import Path

import numpy as np

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.base.types import Array
from dtidl_bids.inputs.measurements import PLACEMENT, Measurements
from dtidl_bids.inputs.spreadsheets import few, guess
from dtidl_bids.stats.profiles import Places, known_mean, pairs

# A measure keeps clear of zero if 99% of its other values are over this share of their median. FA's and MD's are over
# 0.3 in real profiles; free water and lesion load come far nearer.
CLEAR_OF_ZERO = 0.1
# What tools write for "not measured".
FILLERS = (0, -1, -999, 999, -9999, 9999)
# mm²/s and µm²/ms differ by 1,000; no two brains do by a tenth of that.
OTHER_UNIT = 100


def named_tracts(path: Path, names: tuple[str, ...], places: Places) -> Array:
    """Marks their places. A name is a tract's, or both sides', or else words of any number of tracts' names."""
    tracts = list(places.spans)
    sides = {shared.casefold(): list(pair) for shared, pair in pairs(tracts).items()}
    chosen = []
    for name in names:
        words = re.compile(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", re.I)
        found = [tract for tract in tracts if tract.casefold() == name.casefold()]
        found = found or sides.get(name.casefold()) or list(filter(words.search, tracts))
        if not found:
            raise BadFileError(path, f"it has no tract {name}, but {few(tracts)}.{guess(name, tracts)}")
        chosen += found
    return np.isin(places.tracts, chosen)


def drop_fillers(found: Measurements) -> list[str]:
    """Sets to NaN the zeros that other tools write for a missing tract, and warns of them.

    Zero is no filler in a measure that comes near it anyway, unless another measure shows that the tract is missing.
    """
    measures = {name: values for name, values in found.measures.items() if name not in PLACEMENT}
    if not measures:
        return []
    filled = np.zeros((len(found.scans), len(found.places.tracts)), bool)
    for values in measures.values():
        own = _fillers(values)
        values[own] = np.nan
        filled |= own
    warnings = []
    if filled.any():
        warnings.append(
            f"Zeros or the like stand for what was not measured, and are read as missing: {_where(found, filled)}."
        )
    starts = [span.start for span in found.places.spans.values()]
    for name, values in measures.items():
        values[filled & (values == 0)] = np.nan
        flat = np.logical_and.reduceat(values == 0, starts, axis=1)
        if found.places.are_profiles and flat.any():
            warnings.append(f"{flat.sum()} profiles of {name} are zero throughout, and are taken as data.")
    return warnings


def _fillers(values: Array) -> Array:
    suspect = np.isin(values, FILLERS)
    if not suspect.any():
        return suspect
    others = values[np.isfinite(values) & ~suspect]
    # Zero is a fair count.
    if not (others % 1).any():
        return np.zeros_like(suspect)
    low, middle, high = np.quantile(others, [0.01, 0.5, 0.99])
    reach = OTHER_UNIT * max(abs(low), abs(high))
    return suspect & ((np.abs(values) > reach) | ((values <= 0) & (low > CLEAR_OF_ZERO * middle > 0)))


def _where(found: Measurements, marked: Array) -> str:
    scans = [found.scans[scan][0] for scan in np.flatnonzero(marked.any(axis=1))]
    tracts = list(dict.fromkeys(found.places.tracts[marked.any(axis=0)].tolist()))
    return f"{marked.sum():,} places in {few(tracts)}, of {few(list(dict.fromkeys(scans)))}"


def require_one_unit(path: Path, found: Measurements) -> None:
    """Tables that were joined from several tools can hold a diffusivity in two units."""
    for name, values in found.measures.items():
        if not re.search(r"(?<![a-z])(md|ad|rd)(?!.*asymmetry)(?![a-z])", name, re.I):
            continue
        levels = known_mean(values, axis=1)
        if (levels > 0).any() and np.nanmax(levels) > OTHER_UNIT * np.nanmin(levels) > 0:
            low, high = np.nanargmin(levels), np.nanargmax(levels)
            raise BadFileError(
                path,
                f"its {name} is about {levels[low]:.2g} in {found.scans[low][0]} and {levels[high]:.2g} in "
                f"{found.scans[high][0]}; give all scans the same unit",
            )
