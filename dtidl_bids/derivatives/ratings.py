"""The ratings that the group page exports."""

from pathlib import Path

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.base.types import Json
from dtidl_bids.derivatives.columns import from_text
from dtidl_bids.inputs.spreadsheets import plain_heading, read_rows
from dtidl_bids.inputs.text import to_number

SPELLINGS = {"accept": "accept", "accepted": "accept", "reject": "reject", "rejected": "reject", "": ""}
RATINGS_FILE = "group_ratings.tsv"
RATINGS_VERSION = "1"


def rating_in(cell: str) -> str | None:
    """accept, reject or empty; None for what is no rating."""
    return SPELLINGS.get(cell.lower())


def read_ratings(path: Path) -> dict[str, Json]:
    ratings = {}
    for scan, cells in read_rows(path, "scan").items():
        row = {plain_heading(name): cell for name, cell in cells.items()}
        if to_number(version := row.get("format_version") or RATINGS_VERSION) != to_number(RATINGS_VERSION):
            raise BadFileError(path, f"its format_version is {version}, and this release reads {RATINGS_VERSION}")
        if (rating := rating_in(row.get("rating", "?"))) is None:
            raise BadFileError(path, f"the rating of {scan} must be accept, reject or empty")
        ratings[scan] = {
            "rating": rating,
            "comment": from_text(row.get("comment", "")),
            "rated_at": row.get("rated_at", ""),
        }
    return ratings
