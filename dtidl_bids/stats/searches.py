"""Where one person's tracts depart from a reference: a few searches for what disease looks like, corrected together.

Each search has its share of the error rate. Most of it goes to damage, which is lower anisotropy together with higher
diffusivity; the rest to a change of either sign in any measure.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from dtidl_bids.base.types import Array
from dtidl_bids.stats.deviations import departures, new_largest
from dtidl_bids.stats.flips import chance_of
from dtidl_bids.stats.profiles import Places, known_mean, pairs

ALPHA = 0.05
POWER = 0.8
# The way in which damage moves a measure. For each sign, the first that the table has is taken.
# A lesion frees water, which MD shows best. A tract that degenerates keeps its MD, and loses its radial barriers.
IN_A_STRETCH = {-1: ("fa", "icvf"), +1: ("md", "rd")}
IN_A_TRACT = {-1: ("fa", "icvf"), +1: ("rd", "md")}
# Gaussians, as shares of a tract's length. A stretch is held against the wider one around it, which takes off the
# person's own level. At 100 nodes they suit a plaque of about 12.
STRETCH = 0.04
SURROUNDINGS = 0.15
# A profile's ends lie in grey matter or fluid. Their outliers would set the threshold for the whole tract.
END_SHARE = 0.06
END_WEIGHT = 0.7
# A small reference makes some places look steady by luck. This share of a variance is the median of all places.
SHRINKAGE = 0.3
# Smoothing spreads a change. A node belongs to a flagged stretch only if its own z reaches this.
OWN_Z = 1.0
# And a tract that is flagged beside or with others, only if the mean z of its own nodes does.
OWN_MEAN_Z = 0.5
# So few tracts were named for a reason, and the search then leans on their means.
FEW_TRACTS = 4

View = Callable[[Array, Places], Array]


def _nodes(values: Array, places: Places) -> Array:
    return values


def _smoothed(values: Array, places: Places, width: float) -> Array:
    smoothed = np.full(values.shape, np.nan)
    for span in places.spans.values():
        known = np.isfinite(values[:, span])
        both = np.stack([np.where(known, values[:, span], 0), known])
        sums, counts = ndimage.gaussian_filter1d(both, width * known.shape[1], axis=2, mode="constant")
        smoothed[:, span] = sums / np.where(known, counts, np.nan)
    return smoothed


def _stretches(values: Array, places: Places) -> Array:
    inner = np.where(_weights(places) == 1, values, np.nan)
    return _smoothed(inner, places, STRETCH) - _smoothed(inner, places, SURROUNDINGS)


def _tracts(values: Array, places: Places) -> Array:
    return places.means(values)


def _against_own_tracts(values: Array, places: Places) -> Array:
    means = places.means(values)
    return means - np.ma.median(np.ma.masked_invalid(means), axis=1, keepdims=True).filled(np.nan)


def _other_sides(means: Array, places: Places) -> Array:
    """In the place of each tract's mean (scans, tracts), that of its partner."""
    names = list(places.spans)
    others = np.full(means.shape, np.nan)
    for pair in pairs(names).values():
        sides = [names.index(name) for name in pair]
        others[:, sides] = means[:, sides[::-1]]
    return others


def _against_other_side(values: Array, places: Places) -> Array:
    means = places.means(values)
    return means - _other_sides(means, places)


def _both_sides(values: Array, places: Places) -> Array:
    means = places.means(values)
    return (means + _other_sides(means, places)) / 2


@dataclass(frozen=True)
class Search:
    """`shares` of the error rate are for many tracts, and for few. They were chosen on the ALS profiles."""

    name: str
    view: View
    of_damage: bool
    shares: tuple[float, float]

    @property
    def along(self) -> bool:
        return self.view in (_nodes, _stretches)


SEARCHES = (
    Search("stretch", _stretches, True, (0.62, 0.04)),
    Search("tract", _tracts, True, (0.06, 0.30)),
    Search("both sides", _both_sides, True, (0.04, 0.60)),
    Search("against other tracts", _against_own_tracts, True, (0.06, 0)),
    Search("against other side", _against_other_side, True, (0.05, 0.02)),
    Search("node", _nodes, False, (0.06, 0.015)),
    Search("stretch", _stretches, False, (0.06, 0.01)),
    Search("tract", _tracts, False, (0.05, 0.015)),
)


@dataclass(frozen=True, eq=False)
class Finding:
    """`signs` say by measure whether it is higher or lower. `places` lie in one tract."""

    scan: int
    search: Search
    signs: dict[str, int]
    places: Array
    p: float


@dataclass(frozen=True, eq=False)
class Deviations:
    """`z` and `p_fwe` are (scans, places) by measure. The rows of the reference's members are not to be used."""

    z: dict[str, Array]
    p_fwe: dict[str, Array]
    findings: list[Finding] = field(default_factory=list)
    # By search for damage and by measure: the change that it finds with `POWER`, as a share of the usual value.
    # Where no measure is known to show damage, "any" has that of a whole tract's mean, in the measure's units.
    detectable: dict[str, dict[str, float]] = field(default_factory=dict)
    # Each search that was made, with its share of the error rate.
    shares: dict[Search, float] = field(default_factory=dict)


def signs_of_damage(measures: list[str], kinds_by_sign: Mapping[int, tuple[str, ...]]) -> dict[str, int]:
    """
    >>> signs_of_damage(["dti_ad", "dti_rd", "dti_md", "dti_fa_sd", "dti_fa_mean", "dti_fa_asymmetry"], IN_A_STRETCH)
    {'dti_fa_mean': -1, 'dti_md': 1}
    """
    signs: dict[str, int] = {}
    for sign, kinds in kinds_by_sign.items():
        patterns = [rf"((dti|dki|noddi)_)?{kind}(?!.*_(sd|asymmetry))(_.+)?" for kind in kinds]
        matching = [name for pattern in patterns for name in measures if re.fullmatch(pattern, name, re.I)]
        signs |= dict.fromkeys(matching[:1], sign)
    return signs


def deviations(
    measures: Mapping[str, Array], covariates: Array, reference: Array, places: Places, rng: np.random.Generator
) -> Deviations:
    """Each measure is (scans, places), and `covariates` (scans, terms), with the constant. `reference` marks scans."""
    z = {name: departures(values, covariates, reference).z().astype(np.float32) for name, values in measures.items()}
    found = Deviations(z, {name: np.where(np.isnan(z[name]), z[name], 1) for name in z})
    # Damage multiplies a value, so it is sought in the logarithm. Scores that go below zero have none.
    positive = [name for name in z if np.isfinite(z[name]).any() and np.mean(measures[name] < 0) < 0.01]
    found.shares.update(_shares(places, bool(signs_of_damage(positive, IN_A_TRACT))))

    for search, share in found.shares.items():
        damage = signs_of_damage(positive, IN_A_STRETCH if search.along else IN_A_TRACT)
        scores = {}
        spreads = {}
        for name in damage if search.of_damage else measures:
            scores[name], spreads[name] = _scores(search, measures[name], covariates, reference, places)
        sought = [damage] if search.of_damage else [{name: sign} for name in scores for sign in (-1, 1)]

        of_members = np.hstack([_sizes(search, signs, scores)[reference] for signs in sought])
        tests = int(np.isfinite(of_members).any(axis=0).sum())
        by_chance = new_largest(np.fmax.reduce(of_members, axis=1), tests, rng)
        if not len(by_chance):
            continue
        for signs in sought:
            p = chance_of(_sizes(search, signs, scores), by_chance) / share
            _record(found, search, signs, np.fmin(p, 1), reference, places)

        # By so many deviations must a change move a score, for that share of people to pass the threshold.
        margin = np.quantile(by_chance, 1 - ALPHA * share) - np.nanquantile(of_members, 1 - POWER)
        if search.of_damage:
            found.detectable[search.name] = {
                name: float(np.expm1(sign * margin * spreads[name] / _gain(search))) for name, sign in damage.items()
            }
        elif search.view is _tracts and not damage:
            found.detectable["any"] = {name: float(margin * spread) for name, spread in spreads.items()}
    _flag(found, places)
    return found


def _sizes(search: Search, signs: dict[str, int], scores: dict[str, Array]) -> Array:
    """A stretch must show every sign, which noise in one measure does not. Tract means are steadier, and add up."""
    signed = np.array([scores[name] * sign for name, sign in signs.items()])
    return signed.min(axis=0) if search.along else signed.mean(axis=0)


def _shares(places: Places, knows_damage: bool) -> dict[Search, float]:
    """Those of searches that cannot be made go to the others."""
    few = len(places.spans) <= FEW_TRACTS
    possible: dict[View, bool] = {
        _nodes: places.are_profiles,
        _stretches: max(span.stop - span.start for span in places.spans.values()) * STRETCH >= 1,
        _against_other_side: bool(pairs(list(places.spans))),
        _both_sides: bool(pairs(list(places.spans))),
    }
    shares = {
        search: search.shares[few]
        for search in SEARCHES
        if search.shares[few] and possible.get(search.view, True) and (knows_damage or not search.of_damage)
    }
    return {search: share / sum(shares.values()) for search, share in shares.items()}


def _weights(places: Places) -> Array:
    weights = np.full(len(places.tracts), END_WEIGHT)
    for span in places.spans.values():
        ends = int(END_SHARE * (span.stop - span.start))
        weights[span.start + ends : span.stop - ends] = 1
    return weights


def _scores(search: Search, values: Array, covariates: Array, reference: Array, places: Places) -> tuple[Array, float]:
    """Departures (scans, places or tracts) in steadied deviations, and the size of a typical deviation."""
    if search.of_damage:
        values = np.log(np.where(values > 0, values, np.nan))
    found = departures(search.view(values - known_mean(values[reference], axis=0), places), covariates, reference)
    variances = known_mean(found.variance[reference], axis=0)
    typical = float(np.nanmedian(variances)) if np.isfinite(variances).any() else np.nan
    scores = found.difference / np.sqrt((1 - SHRINKAGE) * found.variance + SHRINKAGE * typical)
    if search.view is _nodes:
        scores *= _weights(places)
    return scores.astype(np.float32), typical**0.5


def _gain(search: Search) -> float:
    """The share of a change that the search sees, in a stretch of three times `STRETCH` or in a whole tract."""
    if search.view is not _stretches:
        return 1.0
    nodes = np.arange(100)
    change = (np.abs(nodes - 49.5) < 1.5 * STRETCH * len(nodes)).astype(float)
    return float(np.nanmax(_stretches(change[None], Places(np.zeros(len(nodes)), nodes))))


def _record(
    found: Deviations, search: Search, signs: dict[str, int], p: Array, reference: Array, places: Places
) -> None:
    """Lowers `p_fwe` by this search's `p` (scans, places or tracts), short of flagging, and adds its findings."""
    own = known_mean(np.array([found.z[name] * sign for name, sign in signs.items()]), axis=0)
    # Held against its surroundings, healthy tissue beside a change can look changed the other way.
    if search.along:
        p = np.where(own >= OWN_Z, p, 1)
    else:
        p = np.where(places.means(own) > (0 if search.view is _tracts else OWN_MEAN_Z), p, 1)
        p = np.repeat(p, [span.stop - span.start for span in places.spans.values()], axis=1)
    for name in signs:
        np.minimum(found.p_fwe[name], np.where(p < ALPHA, 1, p), out=found.p_fwe[name])
    for scan in np.flatnonzero((p < ALPHA).any(axis=1) & ~reference):
        for span in places.spans.values():
            for (run,) in ndimage.find_objects(ndimage.label(p[scan, span] < ALPHA)[0]):
                where = np.arange(span.start + run.start, span.start + run.stop)
                found.findings.append(Finding(int(scan), search, signs, where, float(p[scan, where].min())))


def _flag(found: Deviations, places: Places) -> None:
    """Each node of a finding takes its p. A tract whose mean moved only by a flagged stretch is not flagged whole."""
    local: dict[tuple[int, str], list[Finding]] = {}
    for finding in found.findings:
        if finding.search.along:
            local.setdefault((finding.scan, places.tracts[finding.places[0]]), []).append(finding)

    def stands(finding: Finding) -> bool:
        stretches = local.get((finding.scan, places.tracts[finding.places[0]]))
        if finding.search.along or not stretches:
            return True
        rest = np.setdiff1d(finding.places, np.concatenate([stretch.places for stretch in stretches]))
        own = np.ravel([found.z[name][finding.scan, rest] * sign for name, sign in finding.signs.items()])
        return not np.isfinite(own).any() or bool(np.nanmedian(own) >= OWN_Z)

    found.findings[:] = filter(stands, found.findings)
    for finding in found.findings:
        for name in finding.signs:
            p_fwe = found.p_fwe[name][finding.scan]
            p_fwe[finding.places] = np.minimum(p_fwe[finding.places], finding.p)
