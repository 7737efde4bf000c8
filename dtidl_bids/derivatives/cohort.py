"""Bringing the scans' profiles and thumbnails together, for the group level."""

from pathlib import Path

import numpy as np
import pandas as pd

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.base.files import atomic
from dtidl_bids.derivatives.columns import as_text
from dtidl_bids.derivatives.names import figure_name, figures_folder, scan_folder
from dtidl_bids.derivatives.records import Record
from dtidl_bids.inputs.names import stem
from dtidl_bids.qc.cohort import PLOTTED_COLUMNS, Profiles
from dtidl_bids.tracts.profiles import NODES


def read_thumbnail(output: Path, record: Record) -> bytes | None:
    path = output / figures_folder(record.entities) / figure_name(record.name, "thumbnail")
    return path.read_bytes() if path.name in record.files and path.exists() else None


def session_ids(records: list[Record]) -> dict[str, str]:
    """By scan. AFQ-Insight tells a subject's scans apart by this alone, so it takes the other labels where it must."""
    plain = {record.name: (record.entities["sub"], record.entities.get("ses", "unknown")) for record in records}
    shared = pd.Series(list(plain.values())).duplicated(keep=False)
    return {
        record.name: stem({k: v for k, v in record.entities.items() if k != "sub"}) or "unknown"
        if clash
        else plain[record.name][1]
        for record, clash in zip(records, shared, strict=True)
    }


def write_nodes(output: Path, records: list[Record]) -> dict[str, Profiles]:
    """Write nodes.csv scan by scan, and return each scan's profiles of the maps that the page plots."""
    files = {r.name: output / scan_folder(r.entities) / f"{r.name}_desc-profiles_tractography.csv" for r in records}
    records = [record for record in records if files[record.name].name in record.files]
    headers = (_read_profiles(files[record.name], rows=0).columns for record in records)
    columns = list(
        dict.fromkeys(["subjectID", "sessionID", "tractID", "nodeID", *(name for header in headers for name in header)])
    )
    sessions, profiles = session_ids(records), {}
    with atomic(output / "nodes.csv") as draft, draft.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(map(as_text, columns)) + "\n")
        for record in records:
            table = _read_profiles(files[record.name])
            ids = {"subjectID": record.entities["sub"], "sessionID": sessions[record.name]}
            table.assign(**ids).reindex(columns=columns).to_csv(file, header=False, index=False, lineterminator="\n")
            profiles[record.name] = _plotted(files[record.name], table)
    return profiles


def _read_profiles(path: Path, rows: int | None = None) -> pd.DataFrame:
    try:
        return pd.read_csv(path, dtype=object, nrows=rows)
    except (OSError, ValueError) as error:
        raise BadFileError(path, f"the profiles cannot be read ({error}); run the participant level again") from error


def _plotted(path: Path, table: pd.DataFrame) -> Profiles:
    try:
        values = {
            name: table[name].to_numpy(np.float32).reshape(-1, NODES) for name in PLOTTED_COLUMNS if name in table
        }
        return Profiles(list(table["tractID"][::NODES]), values)
    except (KeyError, ValueError) as error:
        raise BadFileError(
            path, f"it does not hold {NODES} numbers a tract; run the participant level again"
        ) from error
