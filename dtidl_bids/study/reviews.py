"""What the group level and the reviewers say of each scan: its verdict, its rating and how it was made."""

import re
from dataclasses import dataclass
from pathlib import Path

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.derivatives.cohort import QUALITY_FILE
from dtidl_bids.derivatives.ratings import RATINGS_FILE, rating_in, read_ratings
from dtidl_bids.inputs.people import NO_SESSION, Roster, Visit, plain_id
from dtidl_bids.inputs.spreadsheets import Row, few, plain_heading, read_rows

VERDICTS = ("pass", "check", "fail", "error", "missing")


@dataclass(frozen=True)
class Reviews:
    """`rows` are by scan name, and `of_subject` lists those names by plain ID."""

    rows: dict[str, Row]
    of_subject: dict[str, list[str]]
    files: list[str]

    def name_of(self, scan: Visit) -> str:
        """The sessionID is the session's label, or all after the subject where that would not tell scans apart."""
        subject, session = scan
        own = self.of_subject.get(plain_id(subject), [])
        own = [name for name in own if name.partition("_")[0] == f"sub-{subject.removeprefix('sub-')}"] or own
        by_rest = {name.partition("_")[2]: name for name in own}
        if exact := by_rest.get("" if session == NO_SESSION else session):
            return exact
        fitting = [
            name for name in own if not session or plain_id(session) == plain_id(visit_of(name)[1] or NO_SESSION)
        ]
        # Of several, the one with profiles is the one that did not fail.
        return min(fitting, key=lambda name: not self.rows[name].get("tracts_found"), default="")


def visit_of(name: str) -> Visit:
    """
    >>> visit_of("sub-01_ses-pre_run-2"), visit_of("sub-01")
    (('01', 'pre'), ('01', ''))
    """
    session = re.search(r"_ses-([^_]+)", name)
    return name.partition("_")[0].removeprefix("sub-"), session[1] if session else ""


def read_reviews(folders: list[Path]) -> Reviews:
    """From the first of the folders that has each file. The ratings' own file is the later word."""
    quality, ratings = (
        next((folder / name for folder in folders if (folder / name).exists()), None)
        for name in (QUALITY_FILE, RATINGS_FILE)
    )
    rows = {}
    for name, row in read_rows(quality, "scan").items() if quality else ():
        rows[name] = row | {"status": _cell(row, "status").lower(), "rating": _rating(quality, name, row)}
    for name, review in read_ratings(ratings).items() if ratings else ():
        rows.setdefault(name, {})["rating"] = review["rating"]
    of_subject: dict[str, list[str]] = {}
    for name in rows:
        of_subject.setdefault(plain_id(visit_of(name)[0]), []).append(name)
    return Reviews(rows, of_subject, [path.name for path in (quality, ratings) if path])


def own_reviews(roster: Roster) -> tuple[dict[Visit, Row], list[str]]:
    """The `rating` and `status` in a table of people, where it has them, and warnings.

    Either heading may be of something else, such as a clinical scale. So their values decide.
    """
    reviews: dict[Visit, Row] = {visit: {} for visit in roster.rows}
    warnings = []
    ratings = {_cell(row, "rating") for row in roster.rows.values()} - {""}
    if any(map(rating_in, ratings)):
        for visit, row in roster.rows.items():
            reviews[visit]["rating"] = _rating(roster.path, visit[0], row)
    elif any(map(str.isalpha, ratings)):
        warnings.append(f"The column rating holds {few(sorted(ratings))}, and leaves no one out: only reject does.")
    for heading in ("status", "verdict"):
        if {_cell(row, heading).lower() for row in roster.rows.values()} <= {*VERDICTS, ""}:
            for visit, row in roster.rows.items():
                reviews[visit]["status"] = _cell(row, heading).lower() or reviews[visit].get("status", "")
    return reviews, warnings


def _cell(row: Row, heading: str) -> str:
    return next((cell for name, cell in row.items() if plain_heading(name) == heading), "")


def _rating(path: Path | None, name: str, row: Row) -> str:
    if (rating := rating_in(cell := _cell(row, "rating"))) is None:
        raise BadFileError(path or "", f"the rating of {name} is {cell!r}, and must be accept, reject or empty")
    return rating
