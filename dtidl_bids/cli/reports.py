"""Writing subjects' reports from their derivatives."""

from pathlib import Path

from rich.console import Console

from dtidl_bids.bids.records import log_folder, read_records, recorded_subjects
from dtidl_bids.bids.results import read_results
from dtidl_bids.core.errors import NothingSelectedError
from dtidl_bids.core.files import write_text
from dtidl_bids.qc import methods
from dtidl_bids.qc.report import subject_report


def write_report(output: Path, label: str, terminal: Console) -> None:
    scans = [read_results(output, record) for record in read_records(output, label)]
    described = {scan.record["name"]: methods.describe(scan.record) for scan in scans if scan.images}
    if described:
        folder, cited = (
            log_folder(output, label),
            {key: entry for m in described.values() for key, entry in m.references.items()},
        )
        write_text(folder / "CITATION.md", "\n".join(f"## {name}\n\n{m.markdown()}" for name, m in described.items()))
        write_text(folder / "CITATION.bib", methods.Methods("", cited).bibtex())
    terminal.print(f"report: {write_text(output / f'sub-{label}.html', subject_report(label, scans))}")


def rebuild_reports(output: Path, labels: list[str], terminal: Console) -> int:
    recorded = recorded_subjects(output)
    if missing := set(labels) - set(recorded) if recorded else {"*"}:
        raise NothingSelectedError(f"{output}: it has no results of sub-{min(missing)} to report on")
    for label in labels or recorded:
        write_report(output, label, terminal)
    return 0
