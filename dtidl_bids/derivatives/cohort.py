"""Bringing the scans' profiles, region tables and thumbnails together, for the group level."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.base.files import atomic
from dtidl_bids.derivatives.columns import as_text
from dtidl_bids.derivatives.names import figure_name, figures_folder, scan_folder
from dtidl_bids.derivatives.records import Record
from dtidl_bids.inputs.measurements import PLACEMENT
from dtidl_bids.inputs.names import stem
from dtidl_bids.inputs.spreadsheets import read_rows
from dtidl_bids.qc.cohort import PLOTTED_COLUMNS, Profiles
from dtidl_bids.stats.profiles import asymmetry, pairs
from dtidl_bids.tracts.profiles import NODES

QUALITY_FILE = "group_dwi.tsv"
ASYMMETRY_FILES = {"nodes.csv": "group_asymmetry_nodes.csv", "regions.csv": "group_asymmetry_regions.csv"}
ASYMMETRY_DECIMALS = 6
# Columns of the quality file by which `dtidl compare` knows how scans were made, and each one's topic.
MAKING = {
    "scan_protocol": "Protocols",
    "scan_estimator": "Estimators",
    "scan_release": "Versions",
    "scan_profile_method": "Profile methods",
    "scan_weights": "Weights",
    "scan_steps": "Steps",
}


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
    """Write nodes.csv and its asymmetries, and return each scan's profiles of the maps that the page plots."""
    tables = _join(output, "nodes.csv", records, r"desc-profiles_tractography\.csv", ["tractID", "nodeID"])
    return {record.name: _plotted(path, table) for record, path, table in tables}


def write_regions(output: Path, records: list[Record]) -> None:
    for _ in _join(output, "regions.csv", records, r"seg-\w+_scalarstats\.tsv", ["atlas", "region"]):
        pass


def scans_in_table(output: Path) -> set[str]:
    """Those that an earlier run of the group level brought together."""
    with suppress(BadFileError):
        return {
            name for name, row in read_rows(output / QUALITY_FILE, "scan").items() if row.get("status") != "missing"
        }
    return set()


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
    measures = [cell for cell in dict.fromkeys(cell for header in headers for cell in header) if cell not in keys]
    paired = [measure for measure in measures if measure not in PLACEMENT]
    sessions = session_ids(list({record.name: record for record, _ in files}.values()))
    with (
        _growing_table(output / name, [*keys, *measures]) as add,
        _growing_table(output / ASYMMETRY_FILES[name], [*keys, *(f"{m}_asymmetry" for m in paired)]) as add_asymmetry,
    ):
        for record, path in files:
            table = _read(path)
            # The caller refuses a table that is not what it should be, before it is paired.
            yield record, path, table
            ids = {"subjectID": record.entities["sub"], "sessionID": sessions[record.name]}
            add(table.assign(**ids))
            add_asymmetry(_asymmetries(table, keys, paired).assign(**ids))


@contextmanager
def _growing_table(path: Path, columns: list[str]) -> Iterator[Callable[[pd.DataFrame], None]]:
    columns = ["subjectID", "sessionID", *columns]
    with atomic(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(map(as_text, columns)) + "\n")
        yield lambda table: table.reindex(columns=columns).to_csv(file, header=False, index=False, lineterminator="\n")


def _asymmetries(table: pd.DataFrame, keys: list[str], measures: list[str]) -> pd.DataFrame:
    """A row for each node or region that the scan has on both sides. Paired tracts' nodes mirror each other."""
    name = "tractID" if "tractID" in keys else "region"
    rows = table.groupby(name, sort=False).indices
    paired = {shared: pair for shared, pair in pairs(list(rows)).items() if len(rows[pair[0]]) == len(rows[pair[1]])}
    left, right = ([row for pair in paired.values() for row in rows[pair[side]]] for side in (0, 1))
    found = {key: table[key].to_numpy()[left] for key in keys}
    found[name] = [shared for shared, pair in paired.items() for _ in rows[pair[0]]]
    for measure in (measure for measure in measures if measure in table):
        # A column of text has no asymmetry.
        with suppress(ValueError):
            values = table[measure].to_numpy().astype(float)
            found[f"{measure}_asymmetry"] = asymmetry(values[left], values[right]).round(ASYMMETRY_DECIMALS)
    return pd.DataFrame(found)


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
