"""The one reader of tables of people: participants.tsv, sessions.tsv and the subjects of a comparison."""

import logging
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.inputs.cells import plain_text, tidy
from dtidl_bids.inputs.spreadsheets import Row, is_summary, plain_heading, read_sheet

SUBJECT_KEYS = ("subjectid", "subject_id", "participant_id", "subject")
SESSION_KEYS = ("sessionid", "session_id")
# These tell rows apart only where the subjects repeat, and stay columns.
VISIT_HEADINGS = ("session", "ses", "visit", "timepoint")
# What the group level and pyAFQ call the session of a scan that has none.
NO_SESSION = "unknown"

# A subject and a session, which is empty in a table that has a row a person.
Visit = tuple[str, str]


@dataclass(frozen=True)
class Roster:
    """`guessed` says by column what was ambiguous, and how it was read."""

    path: Path
    rows: dict[Visit, Row]
    guessed: dict[str, str]

    @property
    def columns(self) -> list[str]:
        return list(next(iter(self.rows.values()), {}))

    def match(self, scans: list[Visit]) -> dict[Visit, Visit]:
        """The row of each scan that has one: that of its visit, or else that of its person."""
        sessions: dict[str, list[str]] = {}
        for subject, session in self.rows:
            sessions.setdefault(subject, []).append(session)
        subjects = match_ids(self.path, [subject for subject, _ in scans], sessions)
        matches = {}
        for subject, session in (scan for scan in scans if scan[0] in subjects):
            listed = sessions[subjects[subject]]
            if session in ("", NO_SESSION) and session not in listed and "" not in listed:
                if len(listed) > 1:
                    raise BadFileError(
                        self.path, f"it has {len(listed)} visits of {subject}, whose scan has no sessionID"
                    )
                matches[subject, session] = subjects[subject], listed[0]
                continue
            # Where a session has several scans, their sessionID goes on with their other labels.
            for label in (session, session.partition("_")[0] if session.startswith("ses-") else session, ""):
                if found := match_ids(self.path, [label], listed):
                    matches[subject, session] = subjects[subject], found[label]
                    break
        return matches


def read_people(path: Path, subjects: Collection[str] = (), subject: str = "") -> Roster:
    """A row a person or a row a visit. `subjects` are known to be people. A table of sessions is of one `subject`."""
    sheet = read_sheet(path, *(SESSION_KEYS if subject else SUBJECT_KEYS))
    rows = {line: row for line, row in sheet.rows.items() if _is_named(path, line, row[sheet.key], subjects)}
    names = [subject or row.pop(sheet.key) for row in rows.values()]
    headings = {plain_heading(name): name for row in rows.values() for name in row}
    if key := next((headings[key] for key in SESSION_KEYS if key in headings), None):
        sessions = [row.pop(key) for row in rows.values()]
    elif len(set(names)) < len(names) and (key := next((headings[h] for h in VISIT_HEADINGS if h in headings), None)):
        sessions = [row[key] for row in rows.values()]
    else:
        sessions = [""] * len(names)

    listed: dict[Visit, Row] = {}
    for (line, row), name, session in zip(rows.items(), names, sessions, strict=True):
        session = "" if session == "n/a" else session
        if listed.setdefault((name, session), row) is not row:
            remedy = f", {session})" if session else "); visits need a sessionID column"
            raise BadFileError(path, f"line {line}: its {sheet.key} is repeated ({name}{remedy}")
    return Roster(path, listed, tidy_columns(list(listed.values()), sheet.delimiter))


def tidy_columns(rows: list[Row], delimiter: str = "\t") -> dict[str, str]:
    """Gives every row every column, with tidy cells. Returns by column what had to be guessed."""
    guessed = {}
    for name in dict.fromkeys(name for row in rows for name in row):
        cells, guessed[name] = tidy([row.get(name, "") for row in rows], delimiter)
        for row, cell in zip(rows, cells, strict=True):
            row[name] = cell
    return {name: words for name, words in guessed.items() if words}


def _is_named(path: Path, line: int, name: str, subjects: Collection[str]) -> bool:
    if not name:
        raise BadFileError(path, f"line {line} has no ID")
    if is_summary(name) and name not in subjects:
        warn_of_no_participant(path, name)
        return False
    return True


def warn_of_no_participant(path: Path, name: str) -> None:
    logging.getLogger(__name__).warning("warning: %s: the row %r is no participant, and is left out", path, name)


def plain_id(name: str) -> str:
    """Without what BIDS adds to a label, or a spreadsheet takes off it.

    >>> plain_id("sub-007"), plain_id("7.0"), plain_id("ses-Pre")
    ('7', '7', 'pre')
    """
    return re.sub(r"^0*(\d+)(\.0+)?$", r"\1", _label(plain_text(name)).casefold())


def _label(name: str) -> str:
    return re.sub(r"^(sub|ses)-", "", name, flags=re.I)


def match_ids(path: Path, wanted: Iterable[str], listed: Iterable[str]) -> dict[str, str]:
    """Each wanted ID's spelling in the table, if it is there. An exact match goes first, and a doubt is refused."""
    alike: dict[str, list[str]] = {}
    for name in listed:
        alike.setdefault(plain_id(name), []).append(name)
    labels = {name: _label(name) for name in wanted}
    taken = set(labels.values())
    matches: dict[str, str] = {}
    claimed: dict[str, str] = {}
    for name, label in labels.items():
        near = alike.get(plain_id(name), [])
        names = [one for one in near if _label(one) == label] or [one for one in near if _label(one) not in taken]
        if len(names) > 1:
            raise BadFileError(path, f"both {names[0]} and {names[1]} could be {name}")
        if names:
            if claimed.setdefault(names[0], label) != label:
                raise BadFileError(path, f"its {names[0]} could be {claimed[names[0]]} or {label}")
            matches[name] = names[0]
    return matches
