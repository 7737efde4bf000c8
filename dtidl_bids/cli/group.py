"""The group level: one table, one page, and the profiles as AFQ-Insight reads them."""

import argparse
from pathlib import Path

import numpy as np

from dtidl_bids.base.errors import MissingFileError, NothingSelectedError
from dtidl_bids.base.files import write_text
from dtidl_bids.base.types import Json
from dtidl_bids.cli.terminal import console
from dtidl_bids.derivatives import cohort
from dtidl_bids.derivatives.columns import write_columns
from dtidl_bids.derivatives.ratings import RATINGS_FILE, read_ratings
from dtidl_bids.derivatives.records import Record, read_records, recorded_subjects
from dtidl_bids.inputs.spreadsheets import read_participants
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
# For `dtidl compare`: each column's topic.
MAKING = {
    "scan_protocol": "Protocols",
    "scan_estimator": "Estimators",
    "scan_release": "Versions",
    "scan_profile_method": "Profile methods",
}


def run(arguments: argparse.Namespace) -> int:
    root, output, wanted = arguments.bids_dir, arguments.output_dir, set(arguments.participant_label)
    if not root.is_dir():
        raise MissingFileError(root, "there is no such folder")
    done = [label for label in recorded_subjects(output) if not wanted or label in wanted]
    sessions = set(arguments.session_label)
    records = [
        r for label in done for r in read_records(output, label) if not sessions or r.entities.get("ses") in sessions
    ]
    if not records:
        raise NothingSelectedError(f"{output}: it has no results to bring together; run the participant level first")
    participants = read_participants(root)
    blank = dict.fromkeys(next(iter(participants.values()), {}), "")
    participants = {label: participants.get(label, blank) for label in sorted(wanted or {*participants, *done})}
    ratings = read_ratings(output / RATINGS_FILE) if (output / RATINGS_FILE).exists() else {}

    if arguments.dry_run:
        console().print(f"{len(records)} scans of {len(done)} subjects would be brought together in {output}")
        return 0

    facts = [record.facts() for record in records]
    rows = _rows(output, records, assess(facts), participants, ratings)
    profiles = cohort.write_nodes(output, records)
    of_scan = {record.name: record.entities["sub"] for record in records}
    _write_subjects(output, list(dict.fromkeys(of_scan[name] for name in profiles)), participants)
    cohort.write_regions(output, records)
    _write_table(output, rows, {record["name"]: making(record) for record in facts})
    plotted = bands(list(profiles.values()), [participants[of_scan[name]] for name in profiles])
    page = write_text(output / "group_dwi.html", group.group_report(root.name, rows, facts, plotted))

    terminal = console()
    for row in rows:
        if row["status"] != "pass":
            terminal.print(f"{row['name']}: {row['status']}: {' '.join(row['reasons'])}")
    for topic, variants in differences(facts).items():
        terminal.print(f"warning: {topic.lower()} differ between scans ({len(variants)} kinds)", style="yellow")
    terminal.print(f"report: {page}")
    return 0


def _rows(
    output: Path, records: list[Record], assessed: list[Json], participants: dict[str, Json], ratings: dict[str, Json]
) -> list[Json]:
    rows: list[Json] = [
        found
        | {
            "name": r.name,
            "subject": r.entities["sub"],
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
        absent | {"name": f"sub-{label}", "subject": label}
        for label in set(participants) - {row["subject"] for row in rows}
    ]
    joined = [
        row | {"participant": participants[row["subject"]], "review": ratings.get(row["name"], UNRATED)} for row in rows
    ]
    return sorted(joined, key=lambda row: row["name"])


def _write_subjects(output: Path, labels: list[str], participants: dict[str, Json]) -> None:
    names = [name for name in next(iter(participants.values())) if name != "subjectID"]
    columns = {"subjectID": labels} | {name: [participants[label][name] for label in labels] for name in names}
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
