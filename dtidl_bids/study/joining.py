"""A study's tables, joined: the measurements, who the people are, and who is left out and why."""

from dataclasses import dataclass, field, replace

import numpy as np

from dtidl_bids.base.errors import BadFileError, DataError, blaming
from dtidl_bids.base.types import Array
from dtidl_bids.derivatives.cohort import QUALITY_FILE
from dtidl_bids.derivatives.ratings import RATINGS_FILE
from dtidl_bids.inputs.cells import tidy, value_of
from dtidl_bids.inputs.measurements import Measurements, read_measurements
from dtidl_bids.inputs.people import NO_SESSION, Roster, plain_id, read_people, tidy_columns
from dtidl_bids.inputs.readings import Kind, Reading, read_column
from dtidl_bids.inputs.spreadsheets import Row, column_named, few
from dtidl_bids.stats.design import Column
from dtidl_bids.stats.profiles import Places
from dtidl_bids.stats.visits import People
from dtidl_bids.study import values
from dtidl_bids.study.identity import require_separate_people
from dtidl_bids.study.request import Request
from dtidl_bids.study.reviews import own_reviews, read_reviews, visit_of

IDS = ("subjectID", "sessionID")


@dataclass(eq=False)
class Entry:
    """A scan that any table tells of. `number` is its row of the measurements, and `reason` why it is left out."""

    subject: str
    session: str
    row: Row
    number: int = -1
    reason: str = ""
    person: str = ""

    @property
    def name(self) -> str:
        return self.subject if self.session in ("", NO_SESSION) else f"{self.subject} {self.session}"


@dataclass(frozen=True, eq=False)
class Study:
    """`scans` are those in the test. Each measure is (scans, places), and `columns` are those of the model."""

    scans: list[Entry]
    left_out: list[Entry]
    people: People
    places: Places
    measures: dict[str, Array]
    columns: dict[str, Column]
    # By column of the model: its unit, or the reason for how it was read.
    remarks: dict[str, str]
    # The columns of the table of people.
    listed: list[str]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def cells(self, name: str) -> list[str]:
        return [scan.row.get(name, "") for scan in self.scans]

    def people_by_level(self, column: Column) -> list[int]:
        return [len(np.unique(self.people.of_scan[column.values == level])) for level in range(len(column.levels))]


def read_study(request: Request) -> Study:
    roster = read_people(request.subjects)
    found = read_measurements(request.nodes, list(request.measures))
    notes: list[str] = []
    warnings = values.drop_fillers(found)
    values.require_one_unit(request.nodes, found)
    entries = _entries(request, roster, found, notes, warnings)
    request = _with_known_columns(request, entries, warnings)
    _choose(request, entries)

    chosen = np.ones(len(found.places.tracts), bool)
    if request.tracts:
        chosen = values.named_tracts(request.nodes, request.tracts, found.places)
        notes.append(f"Only these are tested: {', '.join(found.places.at(chosen).spans)}.")
    # One who lacks only the named tracts stays, so that this is told and tested as any lack of a tract is.
    has_values = np.any([np.isfinite(measure).any(axis=1) for measure in found.measures.values()], axis=0)
    for entry in _staying(request, entries):
        if not has_values[entry.number]:
            entry.reason = "with no value at all"

    with blaming(request.subjects):
        candidates = _staying(request, entries)
        readings = _read_columns(request, candidates)
        if request.reference:
            _one_scan_a_member(request.reference, candidates)
        scans = _staying(request, entries)
        stays = np.array([not entry.reason for entry in candidates])
        numbers = np.array([scan.number for scan in scans])
        if not request.person:
            columns = {name: [scan.row[name] for scan in scans] for name in roster.columns}
            first = next(iter(found.measures.values()))[numbers]
            sites = [reading.cells[stays] for reading in readings.values() if reading.numbers is None]
            require_separate_people([scan.person for scan in scans], columns, first, sites)

    people = People.named([scan.person for scan in scans])
    warnings += [f"In the column {name}, {roster.guessed[name]}." for name in readings if name in roster.guessed]
    warnings += [warning for reading in readings.values() for warning in reading.warnings]
    return Study(
        scans=scans,
        left_out=[entry for entry in entries if entry.reason],
        people=people,
        places=found.places.at(chosen),
        # One at a time, so that the study is never in memory twice.
        measures={name: found.measures.pop(name)[np.ix_(numbers, chosen)] for name in list(found.measures)},
        columns={name: reading.column(stays) for name, reading in readings.items()},
        remarks={name: reading.remark for name, reading in readings.items()},
        listed=roster.columns,
        notes=notes,
        warnings=warnings,
    )


def _entries(
    request: Request, roster: Roster, found: Measurements, notes: list[str], warnings: list[str]
) -> list[Entry]:
    """Everyone in either table or in the group level's, with the reasons that the tables themselves give."""
    matches = roster.match(found.scans)
    if not matches:
        raise BadFileError(
            roster.path,
            f"it lists none of the scans of {request.nodes.name}, such as {' '.join(found.scans[0]).strip()}",
        )
    reviews = read_reviews([request.nodes.parent, request.subjects.parent])
    own, doubts = own_reviews(roster)
    warnings += doubts
    if not reviews.files and not any("rating" in review for review in own.values()):
        notes.append(
            f"No {RATINGS_FILE} or {QUALITY_FILE} lies beside the tables, so no scan counts as failed or rejected."
        )

    entries = []
    unmatched = dict(reviews.rows)
    failed = []
    for number, scan in enumerate(found.scans):
        name = reviews.name_of(scan)
        facts = reviews.rows.get(name, {})
        unmatched.pop(name, None)
        if scan not in matches:
            entries.append(Entry(*scan, dict(facts), number, f"not listed in {roster.path.name}"))
            continue
        entry = Entry(*scan, facts | roster.rows[matches[scan]], number, person=matches[scan][0])
        said = {review.get(key) for review in (facts, own[matches[scan]]) for key in ("rating", "status")}
        if "reject" in said:
            entry.reason = 'rated "reject"'
        elif "fail" in said and "accept" not in said:
            failed.append(entry)
        entries.append(entry)
    for entry in () if request.keep_failed else failed:
        entry.reason = 'with the verdict "fail"'
    if request.keep_failed and failed:
        warnings.append(f'Scans with the verdict "fail" were not left out: {few([entry.name for entry in failed])}.')

    absent = f"not in {request.nodes.name}"
    for visit in sorted(set(roster.rows) - set(matches.values())):
        status = unmatched.pop(reviews.name_of(visit), {}).get("status")
        entries.append(Entry(*visit, dict(roster.rows[visit]), reason=_why_absent(status, absent)))
    for name, facts in unmatched.items():
        if "status" in facts:
            entries.append(Entry(*visit_of(name), dict(facts), reason=_why_absent(facts["status"], absent)))
    if strays := [name for name, facts in unmatched.items() if "status" not in facts and facts["rating"] == "reject"]:
        warnings.append(f"{RATINGS_FILE} rejects {few(strays)}, but {request.nodes.name} has no such scan.")

    tidy_columns([entry.row for entry in entries])
    for entry in entries:
        entry.row |= dict(zip(IDS, (entry.subject, entry.session), strict=True))
    return entries


def _why_absent(status: str | None, otherwise: str) -> str:
    return {"error": "whose processing failed", "missing": "not processed"}.get(status or "", otherwise)


def _with_known_columns(request: Request, entries: list[Entry], warnings: list[str]) -> Request:
    columns = list(entries[0].row)
    if ":".join(request.tested) in columns:
        request = replace(request, tested=(":".join(request.tested),))
    modelled = (*request.asked, *request.allowed_for)
    for name in filter(None, (*modelled, *request.where, request.person, *request.categorical, *request.numeric)):
        column_named(request.subjects, name, [name for name in columns if name not in IDS] + list(IDS))
    if unused := [name for name in (*request.categorical, *request.numeric) if name not in modelled]:
        warnings.append(f"{few(unused)} is not in the model. To allow for it, add it to --covariates.")
    return request


def is_value(name: str, cell: str, value: str) -> bool:
    """Whether a cell of the column `name` is the value that was typed."""
    if name in IDS:
        return plain_id(cell) == plain_id(value)
    return bool(cell) and value_of(cell) == value_of(tidy([value])[0][0] or value)


def _choose(request: Request, entries: list[Entry]) -> None:
    """By --where, which goes before any other reason; and who each scan is, by --person."""
    for name, wanted in request.where.items():
        cells = sorted({entry.row[name] for entry in entries} - {""})
        matching = {value: {cell for cell in cells if is_value(name, cell, value)} for value in wanted}
        if unknown := [value for value in wanted if not matching[value]]:
            raise BadFileError(request.subjects, f"none have {name} = {unknown[0]}; it holds {few(cells)}")
        kept = set().union(*matching.values())
        for entry in entries:
            if entry.row[name] and entry.row[name] not in kept:
                entry.reason = f"outside --where {name}={','.join(wanted)}"
            elif not entry.row[name]:
                entry.reason = entry.reason or f"with no {name}"
    for entry in entries if request.person else ():
        entry.person = entry.row[request.person]
        if not entry.person:
            entry.reason = entry.reason or f"with no {request.person}"


def _staying(request: Request, entries: list[Entry]) -> list[Entry]:
    if staying := [entry for entry in entries if not entry.reason]:
        return staying
    reasons = few(list(dict.fromkeys(entry.reason for entry in entries)))
    raise BadFileError(request.subjects, f"every scan is left out: {reasons}")


def _read_columns(request: Request, scans: list[Entry]) -> dict[str, Reading]:
    """Those of the model. A scan that lacks one of them is left out."""
    people = People.named([scan.person for scan in scans])
    readings = {}
    for name in (*request.asked, *request.allowed_for):
        kind: Kind = "auto"
        if name in request.numeric or name in request.curved:
            kind = "numeric"
        elif name in request.categorical:
            kind = "categorical"
        cells = [scan.row[name] for scan in scans]
        if request.reference and name in request.asked:
            readings[name] = _membership(*request.reference, cells)
        elif name in IDS and kind == "auto":
            readings[name] = Reading(name, np.array(cells), None)
        else:
            readings[name] = read_column(name, cells, people, kind, tested=name in request.asked)
        for scan, cell in zip(scans, readings[name].cells, strict=True):
            if not cell:
                scan.reason = scan.reason or f"with no {name}"
    return readings


def _membership(name: str, value: str, cells: list[str]) -> Reading:
    members = [is_value(name, cell, value) for cell in cells if cell]
    if all(members) or not any(members):
        holds = few(sorted({*cells} - {""}))
        raise DataError(f"{'all' if any(members) else 'none'} have {name} = {value}; it holds {holds or 'nothing'}")
    return Reading(name, np.array(cells), None)


def _one_scan_a_member(reference: tuple[str, str], scans: list[Entry]) -> None:
    """Further visits would make the reference look larger than it is."""
    name, value = reference
    members = set()
    for scan in scans:
        if not scan.reason and is_value(name, scan.row[name], value):
            if scan.person in members:
                scan.reason = "of people whose first scan is in the reference"
            members.add(scan.person)
