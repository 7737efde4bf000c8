"""What a BIDS dataset says of its people and their visits: participants.tsv, sessions.tsv and scans.tsv."""

import logging
import re
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from dtidl_bids.base.errors import BadFileError, blaming
from dtidl_bids.inputs.cells import dates, years_between
from dtidl_bids.inputs.people import Roster, Visit, match_ids, read_people, tidy_columns, warn_of_no_participant
from dtidl_bids.inputs.spreadsheets import Row, plain_heading, read_sheet

YEARS = "years"
# Where the tables have their own column of that name.
YEARS_SPELT_OUT = "years_since_first_visit"


@dataclass(frozen=True)
class Participants:
    """By label. A visit's row has its person's columns too."""

    people: dict[str, Row]
    visits: dict[Visit, Row]

    def of(self, subject: str, session: str = "") -> Row:
        """Every column, empty where it is not known."""
        columns = next(iter(self.visits.values()), None) or next(iter(self.people.values()), {})
        return dict.fromkeys(columns, "") | self.people.get(subject, {}) | self.visits.get((subject, session), {})


def read_participants(root: Path, scans: tuple[Visit, ...] = ()) -> Participants:
    """Every subject that has a folder, a row or one of `scans`."""
    folders = [(folder.parent.name[4:], folder.name[4:]) for folder in sorted(root.glob("sub-*/ses-*/"))]
    visits: dict[Visit, Row] = {visit: {} for visit in (*folders, *scans) if visit[1]}
    labels = {*(folder.name.removeprefix("sub-") for folder in root.glob("sub-*/")), *(label for label, _ in scans)}
    people: dict[str, Row] = {label: {} for label in labels}

    for path in (root / "participants.tsv", root / "sessions.tsv"):
        if path.exists():
            _add(read_people(path, labels), labels, people, visits)
    for label in sorted(labels):
        if (path := root / f"sub-{label}" / f"sub-{label}_sessions.tsv").exists():
            _add(read_people(path, subject=label), {label}, people, visits)

    tidy_columns(list(people.values()))
    visits = {visit: people[visit[0]] | row for visit, row in visits.items()}
    tidy_columns(list(visits.values()))
    _add_years(root, visits)
    return Participants(dict(sorted(people.items())), visits)


def _add(roster: Roster, labels: set[str], people: dict[str, Row], visits: dict[Visit, Row]) -> None:
    """A row that matches no folder is a subject or a visit with no data."""
    for column, words in roster.guessed.items():
        logging.getLogger(__name__).warning("warning: %s: in its column %s, %s", roster.path, column, words)
    names = list(dict.fromkeys(name for name, _ in roster.rows))
    known = {name: label for label, name in match_ids(roster.path, sorted(labels), names).items()}
    matches = roster.match([visit for visit in visits if visit[0] in labels and visit[1]])
    sessions = {row: session for (_, session), row in matches.items()}
    prefixed = any(name.startswith("sub-") for name in names)
    for (name, session), row in roster.rows.items():
        label = known.get(name, name.removeprefix("sub-"))
        if name not in known and label == name and prefixed:
            warn_of_no_participant(roster.path, name)
        elif not re.fullmatch(r"[A-Za-z0-9+]+", label):
            raise BadFileError(roster.path, f"{label!r} is not a participant_id, such as sub-01")
        elif session:
            people.setdefault(label, {})
            own = visits.setdefault((label, sessions.get((name, session), session.removeprefix("ses-"))), {})
            own |= {column: cell for column, cell in row.items() if cell or column not in people[label]}
        elif people.setdefault(label, {}) and roster.path.name == "participants.tsv":
            raise BadFileError(roster.path, f"sub-{label} has two rows")
        else:
            people[label] |= row


def _add_years(root: Path, visits: dict[Visit, Row]) -> None:
    """Since each person's earliest visit whose time is known."""
    cells = [_acq_time(row) or _scan_time(root, *visit) for visit, row in visits.items()]
    with blaming(root / "sub-*" / "sub-*_sessions.tsv"):
        times = dict(zip(visits, dates(cells) or [None] * len(cells), strict=True))
    for (subject, session), cell in zip(visits, cells, strict=True):
        if cell and not times[subject, session]:
            logging.getLogger(__name__).warning(
                "warning: the acq_time of sub-%s ses-%s, %r, is no date such as 2024-12-31", subject, session, cell
            )
    first: dict[str, datetime] = {}
    for (subject, _), time in times.items():
        if time:
            first[subject] = min(time, first.get(subject, time))
    for (subject, session), row in visits.items() if first else ():
        time = times[subject, session]
        row[YEARS_SPELT_OUT if YEARS in row else YEARS] = f"{years_between(first[subject], time):.4f}" if time else ""


def _acq_time(row: Row) -> str:
    return next((cell for name, cell in row.items() if plain_heading(name) == "acq_time" and cell != "n/a"), "")


def _scan_time(root: Path, subject: str, session: str) -> str:
    path = root / f"sub-{subject}" / f"ses-{session}" / f"sub-{subject}_ses-{session}_scans.tsv"
    rows = read_sheet(path, "filename").rows.values() if path.exists() else ()
    return min(filter(None, map(_acq_time, rows)), default="")
