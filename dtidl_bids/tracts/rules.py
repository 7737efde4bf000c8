"""Tract rules, and applying them to streamlines in MNI mm."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array, Json
from dtidl_bids.tracts.courses import Corridor, Knots
from dtidl_bids.tracts.streamlines import Streamlines

FORMAT_VERSION = 2
SHIPPED = Path(__file__).with_name("rules.toml")
# Half the thickness of a plane: streamlines with points up to 3 mm apart cannot step over it.
PLANE_MM = 1.5
# How far a streamline of one hemisphere may stray over the midline, which registration places only so well.
MIDLINE_MM = 3.0
FAR_MM = 1000.0
RADIUS_MM = 8.0
CORRIDOR_KEYS = {"core", "start_fan", "end_fan", "radius", "commissure"}
KEYS = {"paired", "through", "avoid", "start", "end", "length", "axis", "crosses_midline", *CORRIDOR_KEYS}


@dataclass(frozen=True)
class Box:
    low: tuple[float, ...]
    high: tuple[float, ...]

    def holds(self, points: Array) -> Array:
        inside = np.ones(len(points), dtype=bool)
        for axis, (low, high) in enumerate(zip(self.low, self.high, strict=True)):
            inside &= (points[:, axis] >= low) & (points[:, axis] <= high)
        return inside

    def mirrored(self) -> "Box":
        return Box((-self.high[0], *self.low[1:]), (-self.low[0], *self.high[1:]))


@dataclass(frozen=True)
class Rule:
    name: str
    through: tuple[Box, ...]
    avoid: tuple[Box, ...]
    start: Box | None
    end: Box | None
    length: tuple[float, float]
    axis: int | None
    crosses_midline: bool | None
    corridor: Corridor | None

    def mirrored(self, name: str) -> "Rule":
        through, avoid = (tuple(box.mirrored() for box in boxes) for boxes in (self.through, self.avoid))
        start, end = (box and box.mirrored() for box in (self.start, self.end))
        corridor = self.corridor and self.corridor.mirrored()
        return replace(self, name=name, through=through, avoid=avoid, start=start, end=end, corridor=corridor)


def parse_rules(content: Json) -> tuple[Rule, ...]:
    entries, rules = dict(content), list[Rule]()
    if (version := entries.pop("format_version", FORMAT_VERSION)) not in range(1, FORMAT_VERSION + 1):
        raise DataError(f"its format_version is {version!r}, and this release reads 1 to {FORMAT_VERSION}")
    for name, entry in entries.items():
        try:
            rule = _rule(name, entry)
        except (TypeError, ValueError) as error:
            raise DataError(f"tract {name!r}: {error}") from None
        paired = [replace(rule, name=f"Left {name}"), rule.mirrored(f"Right {name}")]
        rules += paired if entry.get("paired") else [rule]
    if not rules or len({rule.name for rule in rules}) < len(rules):
        raise DataError("it must define one or more tracts, each under a name of its own")
    return tuple(rules)


def _rule(name: str, entry: Any) -> Rule:
    # A name becomes a file name within the TRX, and a cell in tables.
    if not re.fullmatch(r"[^\W_][\w ()-]*", name):
        raise ValueError("a name may hold letters, digits, spaces, brackets, - and _")
    if not isinstance(entry, dict) or not entry.get("through"):
        raise ValueError("it needs one or more regions to pass `through`")
    if unknown := entry.keys() - KEYS:
        raise ValueError(f"{min(unknown)!r} is not one of {', '.join(sorted(KEYS))}")
    if entry.get("axis") not in (None, "x", "y", "z"):
        raise ValueError('axis must be "x", "y" or "z"')
    if not all(isinstance(entry.get(key, False), bool) for key in ("paired", "crosses_midline", "commissure")):
        raise ValueError("paired, crosses_midline and commissure must be true or false")
    through, avoid = (tuple(map(_box, entry.get(key, []))) for key in ("through", "avoid"))
    start, end = (_box(entry[key]) if key in entry else None for key in ("start", "end"))
    axis = "xyz".index(entry["axis"]) if "axis" in entry else None
    crosses = entry.get("crosses_midline", False if entry.get("paired") else None)
    corridor = _corridor(entry, through) if entry.keys() & CORRIDOR_KEYS else None
    return Rule(name, through, avoid, start, end, _span(entry.get("length", [0, FAR_MM])), axis, crosses, corridor)


def _corridor(entry: Json, through: tuple[Box, ...]) -> Corridor:
    if "core" not in entry:
        raise ValueError(f"{min(entry.keys() & CORRIDOR_KEYS)} needs a core")
    if not 1 <= (radius := float(entry.get("radius", RADIUS_MM))) <= 50:
        raise ValueError("radius must be from 1 to 50 mm")
    start, end = (tuple(map(_knots, entry.get(key, []))) for key in ("start_fan", "end_fan"))
    corridor = Corridor(_knots(entry["core"]), start, end, radius, entry.get("commissure", False))
    if corridor.commissure and (start or entry.get("paired") or corridor.core[0][0] or corridor.core[-1][0] >= 0):
        raise ValueError(
            "a commissure's core runs from x = 0 to the left, and it is neither paired nor has a start_fan"
        )
    corridor.fork()
    core = Streamlines.of([corridor.line()])
    passages = np.concatenate([core.mean_position(box.holds(core.points)) for box in through])
    if np.isnan(passages).any() or (np.diff(passages) < 0).any():
        raise ValueError("its core must pass the regions of `through`, in their order")
    return corridor


def _knots(points: Any) -> Knots:
    complaint = ValueError(f"{points!r} is not a line of two or more points such as [[-8, -24, -32], [-25, -20, 22]]")
    try:
        knots = np.array(points, dtype=float)
    except (TypeError, ValueError):
        raise complaint from None
    if knots.shape[1:] != (3,) or len(knots) < 2 or not (np.abs(knots) < FAR_MM).all():
        raise complaint
    if not np.diff(knots, axis=0).any(axis=1).all():
        raise ValueError(f"{points!r} repeats a point")
    return tuple(map(tuple, knots.tolist()))


def _box(region: Any) -> Box:
    if not isinstance(region, dict) or not region or region.keys() - set("xyz"):
        raise ValueError(f"{region!r} is not a region such as {{ x = [-20, 0], y = 26 }}")
    spans = [region.get(axis, [-FAR_MM, FAR_MM]) for axis in "xyz"]
    low, high = zip(
        *(_span([s - PLANE_MM, s + PLANE_MM] if isinstance(s, int | float) else s) for s in spans), strict=True
    )
    return Box(low, high)


def _span(value: Any) -> tuple[float, float]:
    if not isinstance(value, list) or len(value) != 2 or not float(value[0]) < float(value[1]):
        raise ValueError(f"{value!r} is not a range [from, to]")
    return float(value[0]), float(value[1])


def select(rule: Rule, streamlines: Streamlines) -> tuple[Array, Array]:
    """The numbers of the streamlines that obey a rule, and for each whether it must be reversed to run its way."""
    if not len(streamlines):
        return np.zeros(0, dtype=int), np.zeros(0, dtype=bool)
    lowest, highest = streamlines.bounds
    possible = (streamlines.lengths >= rule.length[0]) & (streamlines.lengths <= rule.length[1])
    for box in rule.through:
        possible &= ((lowest <= box.high) & (highest >= box.low)).all(axis=1)
    if rule.crosses_midline is not None:
        possible &= ((lowest[:, 0] < -MIDLINE_MM) & (highest[:, 0] > MIDLINE_MM)) == rule.crosses_midline
    numbers = np.flatnonzero(possible)
    if not len(numbers):
        return numbers, np.zeros(0, dtype=bool)

    near = streamlines.take(numbers)
    passages = np.stack([near.mean_position(box.holds(near.points)) for box in rule.through])
    sound = np.isfinite(passages).all(axis=0)
    for box in rule.avoid:
        sound &= np.isnan(near.mean_position(box.holds(near.points)))
    if rule.axis is not None:
        sound &= near.travel.argmax(axis=1) == rule.axis
    first, last, order = *near.ends, np.diff(passages, axis=0)
    forward = sound & (order >= 0).all(axis=0) & _ends_fit(rule, first, last)
    backward = sound & (order <= 0).all(axis=0) & _ends_fit(rule, last, first)
    if (either := forward & backward).any():
        # The rule leaves the way open, so they run up the axis along which their ends lie furthest apart.
        span = (last - first)[either]
        forward[either] = span[:, np.abs(span).sum(axis=0).argmax()] >= 0
    return numbers[forward | backward], ~forward[forward | backward]


def _ends_fit(rule: Rule, first: Array, last: Array) -> Array:
    fits = np.ones(len(first), dtype=bool)
    for box, points in ((rule.start, first), (rule.end, last)):
        fits &= box.holds(points) if box else True
    return fits
