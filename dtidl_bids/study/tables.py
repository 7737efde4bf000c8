"""The files of a comparison. They appear together or not at all, and leave none of an earlier one beside them."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from dtidl_bids.base.files import atomic, remove_drafts
from dtidl_bids.derivatives.columns import Columns, write_parts
from dtidl_bids.stats.profiles import Places
from dtidl_bids.study.analysis import Analysis, GroupTest, ReferenceTest, Results

PAGE = "compare.html"
TABLES = ("tests.tsv", "tract_tests.tsv", "deviations.tsv", "left_out.tsv")
STATISTICS = ("n", "effect", "ci_low", "ci_high", "t", "p", "p_fwe")


def write_results(output: Path, analysis: GroupTest | ReferenceTest, page: str) -> list[str]:
    """Returns the names of the earlier files that it removed."""
    tables = _tables(analysis)
    for name in (PAGE, *TABLES):
        remove_drafts(output / name)
    stale = [name for name in TABLES if name not in tables and (output / name).exists()]
    with ExitStack() as drafts:
        # The page takes its name last. Should anything fail among the renames, no page tells of the wrong tables.
        drafts.enter_context(atomic(output / PAGE)).write_text(page, encoding="utf-8", newline="\n")
        for name, parts in tables.items():
            write_parts(drafts.enter_context(atomic(output / name)), parts)
        for name in (PAGE, *stale):
            (output / name).unlink(missing_ok=True)
    return stale


def _tables(analysis: GroupTest | ReferenceTest) -> dict[str, Iterable[Columns]]:
    places = analysis.study.places
    tables: dict[str, Iterable[Columns]] = {"left_out.tsv": [_left_out(analysis)]}
    if isinstance(analysis, ReferenceTest):
        return tables | {"deviations.tsv": _deviations(analysis)}
    fdr = analysis.correction == "fdr"
    tables["tests.tsv"] = _tests(analysis.of_places, _names(places), fdr)
    if analysis.of_tracts:
        tables["tract_tests.tsv"] = _tests(analysis.of_tracts, {"tractID": places.whole().tracts}, fdr)
    return tables


def _names(places: Places) -> Columns:
    return {"tractID": places.tracts, "nodeID": places.nodes}


def _tests(results: Results, places: Columns, fdr: bool) -> Iterator[Columns]:
    count = len(places["tractID"])
    for measure, contrasts in results.items():
        for contrast, tests in contrasts.items():
            yield {
                "measure": np.full(count, measure),
                **places,
                **{name: getattr(tests, name) for name in STATISTICS},
                "contrast": np.full(count, contrast),
                "F": tests.F,
                "p_fwe_all": tests.p_fwe_all,
                **({"p_fdr": tests.p_fdr} if fdr else {}),
            }


def _deviations(analysis: ReferenceTest) -> Iterator[Columns]:
    study = analysis.study
    count = len(study.places.tracts)
    others = np.flatnonzero(~analysis.reference)
    # Where it is needed to tell scans apart, or says which visit a scan was.
    with_sessions = len({scan.session for scan in study.scans}) > 1
    for number in others:
        scan = study.scans[number]
        for measure in study.measures:
            yield {
                "subjectID": np.full(count, scan.subject),
                "measure": np.full(count, measure),
                **_names(study.places),
                "z": analysis.found.z[measure][number],
                "p_fwe": analysis.found.p_fwe[measure][number],
                **({"sessionID": np.full(count, scan.session)} if with_sessions else {}),
            }


def _left_out(analysis: Analysis) -> Columns:
    """Those left out of everything, and then those left out of one tract."""
    study = analysis.study
    rows = [(entry, "", entry.reason) for entry in study.left_out]
    rows += [
        (study.scans[scan], lack.tract, "with no value in this tract")
        for lack in analysis.lacks
        for scan in np.flatnonzero(lack.scans)
    ]
    return {
        "subjectID": [entry.subject for entry, _, _ in rows],
        "sessionID": [entry.session for entry, _, _ in rows],
        "tractID": [tract for _, tract, _ in rows],
        "reason": [reason for _, _, reason in rows],
    }
