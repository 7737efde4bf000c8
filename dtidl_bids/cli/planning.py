"""From the command line to each subject's plan, and showing it."""

import argparse
from collections import Counter, defaultdict
from pathlib import Path

from rich.console import Console

from dtidl_bids.core.settings import Settings
from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.discovery import Selection, discover
from dtidl_bids.inputs.validation import Finding, ValidatorError, validate
from dtidl_bids.pipeline.plan import SubjectPlan, plan_subject

SHOWN_OF_A_KIND = 3


def plan(
    arguments: argparse.Namespace, settings: Settings, programs: frozenset[str], terminal: Console
) -> tuple[list[SubjectPlan], list[str]]:
    """The plans, and the warnings that concern them all."""
    dataset = Dataset(arguments.bids_dir)
    selection = Selection(
        tuple(arguments.participant_label),
        tuple(arguments.session_label),
        arguments.bids_filter_file,
        arguments.bids_database_dir,
        not arguments.skip_bids_validation,
    )
    found = discover(dataset, selection)
    invalid: list[Finding] = []
    warnings = []
    try:
        invalid = validate(dataset, [files.label for files in found]) if selection.validate else []
    except ValidatorError as error:
        warnings.append(f"{error}. The input has had this program's own checks only.")
    by_folder = defaultdict(list)
    for finding in invalid:
        by_folder[finding.file.partition("/")[0] if "/" in finding.file else ""].append(finding)
    subjects = [
        plan_subject(dataset, files, settings, programs, by_folder[""] + by_folder[f"sub-{files.label}"])
        for files in found
    ]
    _show_findings(dataset.root, invalid, terminal)
    for subject in subjects:
        _show_plan(subject, terminal)
    return subjects, warnings


def _show_findings(root: Path, findings: list[Finding], terminal: Console) -> None:
    counts = Counter[str]()
    for finding in findings:
        counts[finding.code] += 1
        if counts[finding.code] <= SHOWN_OF_A_KIND:
            terminal.print(f"warning: {root / finding.file}: {finding}", style="yellow")
    for code, count in counts.items():
        if count > SHOWN_OF_A_KIND:
            terminal.print(f"warning: and {count - SHOWN_OF_A_KIND} more of {code}", style="yellow")


def _show_plan(subject: SubjectPlan, terminal: Console) -> None:
    for scan in subject.scans:
        terminal.print(scan.name, style="bold")
        for key, value in scan.acquisition().items():
            terminal.print(f"  {key.lower():<26}{value}")
        for step in scan.steps():
            terminal.print(f"  {step['Step']:<26}{step['Method']}: {step['Reason']}")
        for warning in scan.warnings:
            terminal.print(f"  warning: {warning}", style="yellow")
    for name, reason in subject.unused.items():
        terminal.print(f"not used: {name}: {reason}", style="yellow")
