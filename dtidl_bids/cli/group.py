"""The group level: one table, one page, and the profiles as AFQ-Insight reads them."""

import argparse
from pathlib import Path

import numpy as np

from dtidl_bids.base.errors import MissingFileError, NothingSelectedError
from dtidl_bids.base.files import remove_drafts, write_text
from dtidl_bids.base.types import Json
from dtidl_bids.cli.terminal import console
from dtidl_bids.derivatives import cohort
from dtidl_bids.derivatives.cohort import MAKING
from dtidl_bids.derivatives.columns import write_columns
from dtidl_bids.derivatives.ratings import RATINGS_FILE, read_ratings
from dtidl_bids.derivatives.records import Record, read_records, recorded_subjects
from dtidl_bids.derivatives.sidecars import write_bidsignore
from dtidl_bids.inputs.participants import Participants, read_participants
from dtidl_bids.inputs.people import Visit
from dtidl_bids.inputs.spreadsheets import few
from dtidl_bids.qc import metrics
from dtidl_bids.qc.cohort import assess, bands, differences, making
from dtidl_bids.reports import group

UNRATED = {"rating": "", "comment": "", "rated_at": ""}
ABOUT = {
    "scan": "The beginning of the scan's file names",
    "participant_id": "Its subject",
    "status": "pass, check or fail; error if processing failed, missing if the subject has no results",
    "reasons": "Why, in words",
    "rating": f"accept or reject, from {RATINGS_FILE}",
    "comment": "The reviewer's comment",
}
PAGE = "group_dwi.html"
WRITTEN = (
    PAGE,
    cohort.QUALITY_FILE,
    "group_dwi.json",
    "subjects.csv",
    *cohort.ASYMMETRY_FILES,
    *cohort.ASYMMETRY_FILES.values(),
)


def run(arguments: argparse.Namespace) -> int:
    root = arguments.bids_dir
    output = arguments.output_dir
    wanted = set(arguments.participant_label)
    sessions = set(arguments.session_label)
    if not root.is_dir():
        raise MissingFileError(root, "there is no such folder")
    done = [label for label in recorded_subjects(output) if not wanted or label in wanted]
    records = [
        r for label in done for r in read_records(output, label) if not sessions or r.entities.get("ses") in sessions
    ]
    if not records:
        raise NothingSelectedError(f"{output}: it has no results to bring together; run the participant level first")
    participants = read_participants(root, tuple(map(_visit, records)))
    ratings = read_ratings(output / RATINGS_FILE) if (output / RATINGS_FILE).exists() else {}

    terminal = console()
    selection = " and ".join(
        f"the {kind} {few(sorted(labels))}" for kind, labels in (("subjects", wanted), ("sessions", sessions)) if labels
    )
    if selection and (lost := sorted(cohort.scans_in_table(output) - {record.name for record in records})):
        terminal.print(
            f"warning: the cohort's nodes.csv, regions.csv, subjects.csv and {cohort.QUALITY_FILE} are overwritten "
            f"with only {selection}, and lose {len(lost)} scans ({few(lost)}). Run the group level with no labels "
            "to get them back; `dtidl compare --where` tests a subset of the whole tables",
            style="yellow",
        )
    if arguments.dry_run:
        terminal.print(f"{len(records)} scans of {len(done)} subjects would be brought together in {output}")
        return 0

    write_bidsignore(output)
    for name in WRITTEN:
        remove_drafts(output / name)
    facts = [record.facts() for record in records]
    rows = _rows(output, records, assess(facts), participants, wanted or set(participants.people), ratings)
    profiles = cohort.write_nodes(output, records)
    profiled = [record for record in records if record.name in profiles]
    _write_subjects(output, profiled, participants)
    cohort.write_regions(output, records)
    _write_table(output, rows, {record["name"]: making(record) for record in facts})
    plotted = bands(list(profiles.values()), [participants.of(*_visit(record)) for record in profiled])
    page = write_text(output / PAGE, group.group_report(root.name, rows, facts, plotted, selection))

    for row in rows:
        if row["status"] != "pass":
            terminal.print(f"{row['name']}: {row['status']}: {' '.join(row['reasons'])}")
    for topic, variants in differences(facts).items():
        terminal.print(f"warning: {topic.lower()} differ between scans ({len(variants)} kinds)", style="yellow")
    terminal.print(f"report: {page}")
    return 0


def _visit(record: Record) -> Visit:
    return record.entities["sub"], record.entities.get("ses", "")


def _rows(
    output: Path,
    records: list[Record],
    assessed: list[Json],
    participants: Participants,
    expected: set[str],
    ratings: dict[str, Json],
) -> list[Json]:
    rows: list[Json] = [
        found
        | {
            "name": r.name,
            "subject": r.entities["sub"],
            "participant": participants.of(*_visit(r)),
            "metrics": r.metrics,
            "thumbnail": cohort.read_thumbnail(output, r),
        }
        for r, found in zip(records, assessed, strict=True)
    ]
    absent: Json = {
        "status": "missing",
        "reasons": ["It has no results."],
        "flagged": [],
        "metrics": {},
        "thumbnail": None,
    }
    rows += [
        absent | {"name": f"sub-{label}", "subject": label, "participant": participants.of(label)}
        for label in expected - {row["subject"] for row in rows}
    ]
    joined = [row | {"review": ratings.get(row["name"], UNRATED)} for row in rows]
    return sorted(joined, key=lambda row: row["name"])


def _write_subjects(output: Path, records: list[Record], participants: Participants) -> None:
    """A row a person; where there are sessions, a row a scan, under the sessionID that it has in nodes.csv."""
    with_sessions = any("ses" in record.entities for record in records)
    session_ids = cohort.session_ids(records)
    rows = {
        (record.entities["sub"], session_ids[record.name] if with_sessions else ""): participants.of(*_visit(record))
        for record in records
    }
    columns = {"subjectID": [subject for subject, _ in rows]}
    names = [name for name in participants.of("") if name not in ("subjectID", "sessionID")]
    columns |= {name: [row[name] for row in rows.values()] for name in names}
    if with_sessions:
        columns["sessionID"] = [session for _, session in rows]
    write_columns(output, "subjects", columns, None, extension=".csv")


def _write_table(output: Path, rows: list[Json], made: dict[str, dict[str, str]]) -> None:
    columns: Json = {
        "scan": [row["name"] for row in rows],
        "participant_id": [f"sub-{row['subject']}" for row in rows],
        "status": [row["status"] for row in rows],
        "reasons": [" ".join(row["reasons"]) for row in rows],
        **{key: [row["review"][key] for row in rows] for key in ("rating", "comment")},
        **{name: [row["metrics"].get(name, np.nan) for row in rows] for name in metrics.DESCRIPTIONS},
        **{name: [made.get(row["name"], {}).get(topic, "") for row in rows] for name, topic in MAKING.items()},
    }
    for name in rows[0]["participant"]:
        columns[f"participant_{name}" if name in columns else name] = [row["participant"][name] for row in rows]
    about = ABOUT | {name: f"{topic} should be the same in all scans of a study" for name, topic in MAKING.items()}
    write_columns(
        output,
        "group_dwi",
        columns,
        {name: {"Description": words} for name, words in about.items()} | metrics.sidecar(),
    )
