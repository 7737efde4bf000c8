"""A study's tables, joined: the measurements, who the people are, and what the group level knows of their scans."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.base.types import Array
from dtidl_bids.derivatives.ratings import RATINGS_FILE, read_ratings
from dtidl_bids.inputs.measurements import SUBJECT_KEYS, column_named, read_measurements
from dtidl_bids.inputs.spreadsheets import read_rows, with_decimal_points

Row = dict[str, str]
QUALITY_FILE = "group_dwi.tsv"


@dataclass(frozen=True, eq=False)
class Study:
    """One scan a person. Each measure is (people, places), and `notes` say who was left out."""

    people: list[str]
    rows: list[Row]
    tracts: Array
    nodes: Array
    measures: dict[str, Array]
    notes: list[str]

    def cells(self, name: str) -> list[str]:
        return with_decimal_points([row.get(name, "") for row in self.rows])


def read_study(nodes: Path, subjects: Path, needed: list[str], measures: list[str]) -> Study:
    """Those who have a value in each of the `needed` columns, and whose scan was not rejected."""
    listed, found = read_rows(subjects, *SUBJECT_KEYS), read_measurements(nodes, measures)
    scans, rated = _scan_facts([nodes.parent, subjects.parent])
    matches = _match(subjects, [subject for subject, _ in found.scans], list(listed))
    if not matches:
        raise BadFileError(subjects, f"it lists none of the subjects of {nodes.name}, such as {found.scans[0][0]}")
    rows = {
        number: _facts_of(subject, session, scans) | listed[matches[subject]]
        for number, (subject, session) in enumerate(found.scans)
        if subject in matches
    }
    columns = list(dict.fromkeys(name for row in rows.values() for name in row))
    needed = [column_named(subjects, name, columns) for name in needed]
    left_out: dict[str, list[str]] = {}
    for number, (subject, session) in enumerate(found.scans):
        if number not in rows:
            why = f"not listed in {subjects.name}"
        elif "reject" in (rows[number].get("rating", "").lower(), _facts_of(subject, session, scans).get("rating")):
            why = 'rated "reject"'
        elif not (why := next((f"with no {name}" for name in needed if not rows[number].get(name)), "")):
            continue
        rows.pop(number, None)
        left_out.setdefault(why, []).append(subject)
    people = [found.scans[number][0] for number in rows]
    if twice := [person for person, count in Counter(map(matches.__getitem__, people)).items() if count > 1]:
        raise BadFileError(
            nodes,
            f"it has repeated scans of {few(twice)}, which are not independent; "
            "keep one of each person, by --session-label at the group level or by rating the others reject",
        )
    notes = [
        f"Left out: {len(names)} scan{'s' * (len(names) > 1)} {why} ({few(names)})." for why, names in left_out.items()
    ]
    if absent := [name for name in listed if name not in matches.values()]:
        notes.append(f"Not in {nodes.name}: {few(absent)}.")
    if not rated and "rating" not in columns:
        notes.append(f"No {RATINGS_FILE} or {QUALITY_FILE} lies beside the tables, so no scan counts as rejected.")
    kept = {name: values[list(rows)] for name, values in found.measures.items()}
    return Study(people, list(rows.values()), found.tracts, found.nodes, kept, notes)


def few(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def _plain(subject: str) -> str:
    """A spreadsheet takes the zeros off 007."""
    return re.sub(r"^0+(?=\d+$)", "", subject.removeprefix("sub-"))


def _match(path: Path, wanted: list[str], listed: list[str]) -> dict[str, str]:
    matches, alike = dict[str, str](), dict[str, list[str]]()
    for name in listed:
        alike.setdefault(_plain(name), []).append(name)
    for subject in wanted:
        names = alike.get(_plain(subject), [])
        names = [name for name in names if name.removeprefix("sub-") == subject.removeprefix("sub-")] or names
        if len(names) > 1:
            raise BadFileError(path, f"both {names[0]} and {names[1]} could be the subject {subject}")
        if names:
            matches[subject] = names[0]
    return matches


def _scan_facts(folders: list[Path]) -> tuple[dict[str, dict[str, Row]], bool]:
    """By subject and the rest of the scan's name; and whether any file tells of ratings."""
    quality, ratings = (
        next((folder / name for folder in folders if (folder / name).exists()), None)
        for name in (QUALITY_FILE, RATINGS_FILE)
    )
    rows = read_rows(quality, "scan") if quality else {}
    for name, review in read_ratings(ratings).items() if ratings else ():
        rows.setdefault(name, {})["rating"] = review["rating"]
    scans: dict[str, dict[str, Row]] = {}
    for name, row in rows.items():
        subject, _, rest = name.partition("_")
        scans.setdefault(_plain(subject), {})[rest] = row
    return scans, bool(quality or ratings)


def _facts_of(subject: str, session: str, scans: dict[str, dict[str, Row]]) -> Row:
    """The sessionID is the session's label, or all that follows the subject where that would not tell scans apart."""
    own = scans.get(_plain(subject), {})
    if (exact := own.get("" if session == "unknown" else session)) is not None:
        return exact
    fitting = [
        row
        for rest, row in own.items()
        if not session or _plain(session) == _plain(next(iter(re.findall(r"^ses-([^_]+)", rest)), "unknown"))
    ]
    # Of several, the one with profiles is the one that did not fail.
    return min(fitting, key=lambda row: not row.get("tracts_found"), default={})
