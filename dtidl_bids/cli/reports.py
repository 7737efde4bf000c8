"""Writing subjects' reports from their derivatives."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from rich.console import Console

from dtidl_bids.base.errors import DtidlError, NothingSelectedError, as_dtidl_error
from dtidl_bids.base.files import write_text
from dtidl_bids.derivatives.names import report_path
from dtidl_bids.derivatives.records import log_folder, read_records, recorded_subjects
from dtidl_bids.derivatives.results import Results
from dtidl_bids.pipeline.stages import STAGES, sentences
from dtidl_bids.reports import methods
from dtidl_bids.reports.subject import scan_view, subject_report


def write_report(output: Path, label: str) -> None:
    views, described, records = [], {}, read_records(output, label)
    for record in records:
        results, blocks = None if record.error else Results(output, record), []
        if results:
            described[record.name] = methods.describe(record.version, sentences(record))
            blocks = [block for stage in STAGES for block in stage.report(results)]
        views.append(scan_view(record, results, described.get(record.name), blocks, len(records)))
    if described:
        folder, cited = (
            log_folder(output, label),
            {key: entry for m in described.values() for key, entry in m.references.items()},
        )
        write_text(folder / "CITATION.md", "\n".join(f"## {name}\n\n{m.markdown()}" for name, m in described.items()))
        write_text(folder / "CITATION.bib", methods.Methods("", cited).bibtex())
    write_text(report_path(output, label), subject_report(label, views))


def rebuild_reports(output: Path, labels: list[str], terminal: Console) -> list[DtidlError]:
    recorded = recorded_subjects(output)
    if missing := set(labels) - set(recorded) if recorded else {"*"}:
        raise NothingSelectedError(f"{output}: it has no results of sub-{min(missing)} to report on")
    return write_each({label: partial(write_report, output, label) for label in labels or recorded}, output, terminal)


def write_each(writers: Mapping[str, Callable[[], object]], output: Path, terminal: Console) -> list[DtidlError]:
    """Call each subject's writer, whatever becomes of the others. Returns the errors."""
    errors = []
    for label, write in writers.items():
        try:
            write()
        except Exception as error:
            errors.append(as_dtidl_error(error, report_path(output, label)))
        else:
            terminal.print(f"report: {report_path(output, label)}")
    return errors
