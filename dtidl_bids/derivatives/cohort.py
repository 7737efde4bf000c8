"""Bringing the scans' profiles, region tables and thumbnails together, for the group level."""

import re
from collections.abc import Iterator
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
    """Write nodes.csv, and return each scan's profiles of the maps that the page plots."""
    tables = _join(output, "nodes.csv", records, r"desc-profiles_tractography\.csv", ["tractID", "nodeID"])
    return {record.name: _plotted(path, table) for record, path, table in tables}


def write_regions(output: Path, records: list[Record]) -> None:
    for _ in _join(output, "regions.csv", records, r"seg-\w+_scalarstats\.tsv", ["atlas", "region"]):
        pass


def _join(
    output: Path, name: str, records: list[Record], ending: str, keys: list[str]
) -> Iterator[tuple[Record, Path, pd.DataFrame]]:
    """Writes scan by scan, and yields each table on the way."""
    files = [
        (record, output / scan_folder(record.entities) / file)
        for record in records
        for file in record.files
        if re.fullmatch(ending, file.removeprefix(f"{record.name}_"))
    ]
    headers = (_read(path, rows=0).columns for _, path in files)
    columns = list(dict.fromkeys(["subjectID", "sessionID", *keys, *(cell for header in headers for cell in header)]))
    sessions = session_ids(list({record.name: record for record, _ in files}.values()))
    with atomic(output / name) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(map(as_text, columns)) + "\n")
        for record, path in files:
            table, ids = _read(path), {"subjectID": record.entities["sub"], "sessionID": sessions[record.name]}
            table.assign(**ids).reindex(columns=columns).to_csv(file, header=False, index=False, lineterminator="\n")
            yield record, path, table


def _read(path: Path, rows: int | None = None) -> pd.DataFrame:
    """A scan's profiles, or one of its region tables."""
    try:
        if path.suffix == ".csv":
            return pd.read_csv(path, dtype=object, nrows=rows)
        table = pd.read_csv(path, sep="\t", dtype=object, nrows=rows, keep_default_na=False, na_values=["n/a"])
        # Left and right often share a name.
        region = table["name"].mask(table["name"].duplicated(keep=False), table["name"] + " " + table["index"])
        atlas = path.name.split("_")[-2].removeprefix("seg-")
        return table.drop(columns=["index", "name", "in_view"]).assign(atlas=atlas, region=region)
    except (OSError, ValueError, KeyError) as error:
        raise BadFileError(path, f"the table cannot be read ({error}); run the participant level again") from error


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
