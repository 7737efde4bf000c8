"""What a cohort's records and profiles show: who stands out, what differs, and each group's profiles."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from dtidl_bids.base.types import Array, Json
from dtidl_bids.qc.verdict import LIMITS, judge, outliers
from dtidl_bids.tracts.profiles import END_TO_END

# Column of the profiles: its label and factor.
PLOTTED_COLUMNS = {
    "dti_fa": ("FA", 1),
    "dti_md": ("MD (µm²/ms)", 1000),
    "noddi_icvf": ("NODDI icvf", 1),
    "noddi_odi": ("NODDI odi", 1),
}
MAX_LEVELS = 6


@dataclass(frozen=True, eq=False)
class Profiles:
    """`values` is (tracts, nodes), by column."""

    tracts: list[str]
    values: dict[str, Array]


def assess(records: list[Json]) -> list[Json]:
    """Each scan's status and reasons: its own verdict, and where it stands out from the cohort."""
    rows = []
    for record, unusual in zip(records, outliers([record["metrics"] for record in records]), strict=True):
        verdict = judge(record["metrics"], record["error"], record["doubts"], record["faults"])
        # A reason that the cohort's restates with its median is given once.
        own = [
            reason for reason in verdict.reasons if not any(words.startswith(reason[:-1]) for words in unusual.values())
        ]
        beyond = [
            limit.metric
            for limit in LIMITS
            for bound in (limit.check, limit.fail)
            if limit.beyond(record["metrics"].get(limit.metric, np.nan), bound)
        ]
        status = "error" if record["error"] else "check" if unusual and verdict.level == "pass" else verdict.level
        rows.append({"status": status, "reasons": [*own, *unusual.values()], "flagged": sorted({*unusual, *beyond})})
    return rows


def making(record: Json) -> dict[str, str]:
    """By topic, what should be the same in all scans of a study."""
    if record["error"]:
        return {}
    weights = [
        f"{method} {about['Weights']['SHA256'][:8]}"
        for method, about in record["estimates"].items()
        if "Weights" in about
    ]
    facts = {
        "Protocols": record["protocol"],
        "Estimators": ", ".join(record["estimates"]) or "none",
        "Weights": ", ".join(weights) or "none",
        "Steps": "; ".join(
            sorted(f"{step['Step']} {step['Method']}" for step in record["steps"] if step["Step"] != "tensor")
        ),
        "Versions": record["version"],
    }
    for step in record["steps"]:
        if step["Step"] == "tracts" and step["Method"] != "none":
            facts["Profile methods"] = step.get("Nodes", END_TO_END)
    return facts


def differences(records: list[Json]) -> dict[str, dict[str, list[str]]]:
    """What is not the same for all scans that were processed: by topic and then by variant, the scans."""
    topics: dict[str, dict[str, list[str]]] = {}
    for record in records:
        for topic, variant in making(record).items():
            topics.setdefault(topic, {}).setdefault(variant, []).append(record["name"])
    return {topic: variants for topic, variants in topics.items() if len(variants) > 1}


def levels(cells: list[str]) -> list[str]:
    """The group of each cell: many numbers are cut at their median, and rare words pooled."""
    common = [value for value, _ in Counter(filter(None, cells)).most_common(MAX_LEVELS + 1)]
    if len(common) <= MAX_LEVELS:
        return [cell or "n/a" for cell in cells]
    try:
        numbers = np.array([cell or "nan" for cell in cells], dtype=float)
    except ValueError:
        return [(cell if cell in common[: MAX_LEVELS - 1] else "others") if cell else "n/a" for cell in cells]
    median = np.nanmedian(numbers)
    return ["n/a" if np.isnan(number) else f"{'≤' if number <= median else '>'} {median:g}" for number in numbers]


def bands(profiles: list[Profiles], participants: list[dict[str, str]]) -> Json:
    """By map, split and level: the number of scans, and each tract's mean and standard deviation at each node."""
    tracts = list(dict.fromkeys(name for scan in profiles for name in scan.tracts))
    splits = {"": ["all"] * len(profiles)} | {
        name: levels([row[name] for row in participants]) for name in (participants[0] if participants else ())
    }
    found: Json = {}
    for column, (label, factor) in PLOTTED_COLUMNS.items():
        if not (having := [number for number, scan in enumerate(profiles) if column in scan.values and scan.tracts]):
            continue
        stack = np.full(
            (len(having), len(tracts), profiles[having[0]].values[column].shape[1]), np.nan, dtype=np.float32
        )
        for row, number in enumerate(having):
            stack[row, [tracts.index(name) for name in profiles[number].tracts]] = (
                profiles[number].values[column] * factor
            )
        found[label] = {name: _by_level(stack, np.array(cells)[having]) for name, cells in splits.items()}
    return {"tracts": tracts, "maps": found}


def _by_level(stack: Array, cells: Array) -> list[Json]:
    groups = []
    for level in np.unique(cells):
        # Every other node is as much as a small plot can show.
        values = np.ma.masked_invalid(stack[cells == level, :, ::2])
        mean, deviation = (
            (1000 * part).round().astype(int).tolist() for part in (values.mean(axis=0), values.std(axis=0))
        )
        groups.append({"level": str(level), "count": len(values), "mean": mean, "deviation": deviation})
    return groups
