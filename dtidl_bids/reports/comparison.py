"""What `dtidl compare` says, on its page and on the terminal: the findings, who is in the test, and how it was read."""

from collections.abc import Iterator

import numpy as np

from dtidl_bids.base.types import Json
from dtidl_bids.inputs.cells import value_of
from dtidl_bids.inputs.spreadsheets import few
from dtidl_bids.reports import comparison_methods, comparison_plots, findings, methods
from dtidl_bids.reports.pages import render
from dtidl_bids.study.analysis import Analysis, GroupTest, ReferenceTest
from dtidl_bids.study.joining import Entry
from dtidl_bids.version import __version__

# With more groups than this, only totals are counted.
MAX_COUNTED_GROUPS = 8
MAX_LISTED_LEVELS = 30


def content_of(analysis: GroupTest | ReferenceTest) -> Json:
    own = _of_tests(analysis) if isinstance(analysis, GroupTest) else _of_deviations(analysis)
    groups = _groups(analysis)
    return own | {
        "warnings": analysis.warnings,
        "readings": _readings(analysis),
        "groups": list(groups),
        "attrition": _attrition(analysis, groups),
        "lacks": _lacks(analysis, groups),
    }


def page(content: Json, command: str) -> str:
    described = methods.cite(f"Statistics were worked out with dtidl-bids {__version__}. {content['methods']}")
    return render("compare.html", **content | {"methods": described}, command=command)


def lines(content: Json) -> Iterator[str]:
    """For the terminal."""
    for name, words in content["readings"].items():
        yield f"{name} is read as {words}."
    everyone, *left_out, tested = content["attrition"]
    for step in left_out:
        yield f"Left out: {_scans(step['scans'])} {step['reason']} ({step['names']})."
    yield f"In the test: {tested['scans']} of {_scans(everyone['scans'])}, of {tested['people']} people."
    if content["lacks"]:
        yield "Scans that lack a tract: " + few([f"{lack['tract']} {lack['scans']}" for lack in content["lacks"]]) + "."
    yield from content["notes"]
    yield from content["findings"]
    yield from (f"Whole tracts: {finding}" for finding in content["whole_tracts"])
    yield from content["sensitivity"][:1]
    yield from (f"  {change}" for change in content["sensitivity"][1:])


def _scans(count: int) -> str:
    return f"{count} scan{'s' * (count != 1)}"


def _of_tests(analysis: GroupTest) -> Json:
    places = analysis.study.places
    found = findings.of_tests(analysis, analysis.of_places, places)
    whole = findings.of_tests(analysis, analysis.of_tracts, places.whole())
    nothing = f"Nothing differs after correction. {findings.NO_PROOF}"
    if whole:
        nothing = "No single node differs after correction, but the mean of a whole tract does."
    made = np.array([np.isfinite(tests.p) for own in analysis.of_places.values() for tests in own.values()])
    untested = f"{(~made).sum():,} of {made.size:,} tests were not made: too few people have values that vary there."
    return comparison_plots.of_tests(analysis) | {
        "title": f"Test of {':'.join(column.name for column in analysis.asked)}",
        "findings": found or [nothing],
        "whole_tracts": whole or ["No tract's mean differs after correction."] * bool(analysis.of_tracts),
        "sensitivity": [],
        "notes": analysis.study.notes + [untested] * (not made.all()),
        "methods": comparison_methods.of_tests(analysis),
    }


def _of_deviations(analysis: ReferenceTest) -> Json:
    return comparison_plots.of_deviations(analysis) | {
        "title": f"Each person against {analysis.label}",
        "findings": findings.of_deviations(analysis),
        "whole_tracts": [],
        "notes": analysis.study.notes,
        "sensitivity": findings.sensitivity(analysis),
        "methods": comparison_methods.of_deviations(analysis),
    }


def _readings(analysis: Analysis) -> dict[str, str]:
    readings = {}
    for column in (*analysis.asked, *analysis.covariates):
        remark = analysis.study.remarks[column.name]
        if column.levels:
            counts = analysis.study.people_by_level(column)
            listed = [f"{label} ({count})" for label, count in zip(column.levels, counts, strict=True)]
            shown = ", ".join(listed) if len(listed) <= MAX_LISTED_LEVELS else few(listed)
            readings[column.name] = f"{len(listed)} categories{f', {remark}' * bool(remark)}: {shown}"
        else:
            shape = f", fitted by {column.shape}" * (column.curve_terms > 1)
            span = f"from {column.values.min():g} to {column.values.max():g} {remark}".strip()
            readings[column.name] = f"a number {span}{shape}"
    return readings


def _groups(analysis: Analysis) -> dict[str, set[Entry]]:
    """Everyone who is known to belong to each tested group, left out or not."""
    study = analysis.study
    column = analysis.grouping
    groups = {}
    for level, label in enumerate(column.levels if len(column.levels) <= MAX_COUNTED_GROUPS else ()):
        value = value_of(study.cells(column.name)[int(np.argmax(column.values == level))])
        groups[label] = {
            entry for entry in (*study.scans, *study.left_out) if value_of(entry.row[column.name]) == value
        }
    return groups


def _attrition(analysis: Analysis, groups: dict[str, set[Entry]]) -> list[Json]:
    study = analysis.study
    reasons: dict[str, list[Entry]] = {}
    for entry in study.left_out:
        reasons.setdefault(entry.reason, []).append(entry)
    steps = {"In any of the tables": [*study.scans, *study.left_out], **reasons, "In the test": study.scans}
    return [
        {
            "reason": reason,
            "scans": len(entries),
            "people": len({entry.person for entry in entries}),
            "groups": [len(members.intersection(entries)) for members in groups.values()],
            "names": few([entry.name for entry in entries]) if reason in reasons else "",
        }
        for reason, entries in steps.items()
    ]


def _lacks(analysis: Analysis, groups: dict[str, set[Entry]]) -> list[Json]:
    rows = []
    for lack in sorted(analysis.lacks, key=lambda lack: -lack.scans.sum()):
        entries = [analysis.study.scans[scan] for scan in np.flatnonzero(lack.scans)]
        rows.append(
            {
                "tract": lack.tract,
                "scans": len(entries),
                "groups": [len(members.intersection(entries)) for members in groups.values()],
                "p": f"{lack.p:.2g}",
                "p_fwe": f"{lack.p_fwe:.2g}",
                "names": few([entry.name for entry in entries]),
            }
        )
    return rows
