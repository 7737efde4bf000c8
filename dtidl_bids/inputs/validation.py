"""Checking the selected subjects with the official BIDS validator."""

import json
import os
import resource
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from deno import find_deno_bin

from dtidl_bids.base.errors import BadFileError, DtidlError, InvalidDatasetError
from dtidl_bids.base.files import write_json
from dtidl_bids.base.types import Json
from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.names import Name, inherited
from dtidl_bids.inputs.provenance import QSIPREP, is_qsipreps
from dtidl_bids.inputs.text import read_text, to_number

SKIP_HINT = "--skip-bids-validation goes on all the same"
# Planning checks these itself, and either has a sound way on or gives a better message.
CHECKED_IN_PLANNING = frozenset(
    {
        *("INTENDED_FOR", "SIDECAR_KEY_REQUIRED", "JSON_SCHEMA_VALIDATION_ERROR", "VOLUME_COUNT_MISMATCH"),
        *("DWI_MISSING_BVAL", "DWI_MISSING_BVEC", "NIFTI_HEADER_UNREADABLE", "MAGNITUDE_FILE_WITH_TOO_MANY_DIMENSIONS"),
        *("PHASE_ENCODING_DIRECTION_MUST_DEFINE", "TOTAL_READOUT_TIME_MUST_DEFINE"),
    }
)
QSIPREP_NEVER_WRITES = ("SkullStripped", "SpatialReference")


class ValidatorError(DtidlError):
    """The validator itself failed, which says nothing of the dataset."""


@dataclass(frozen=True)
class Finding:
    """One of the validator's errors. `file` is relative to the dataset."""

    file: str
    code: str
    message: str

    def __str__(self) -> str:
        return f"not valid BIDS ({self.code}): {self.message}"


def require_description(dataset: Dataset) -> None:
    path = dataset.description
    try:
        if missing := {"Name", "BIDSVersion"} - dataset.json(path).keys():
            raise BadFileError(path, f"it lacks {' and '.join(sorted(missing))}")
    except BadFileError as error:
        raise InvalidDatasetError(f"{error}; a BIDS dataset needs it ({SKIP_HINT})") from None


def validate(dataset: Dataset, subjects: list[str]) -> list[Finding]:
    """The errors in these subjects and in the top-level files.

    The validator is shown a folder of links that holds only those, so that one subject of thousands starts at once.
    """
    by_qsiprep = is_qsipreps(dataset, dataset.root)
    with tempfile.TemporaryDirectory(prefix="dtidl-validation-") as scratch:
        view = Path(scratch, "dataset")
        for path in _files(dataset.root, subjects):
            if not by_qsiprep or _is_read_of_qsiprep(path):
                _show(dataset, path, view / path.relative_to(dataset.root))
        if by_qsiprep:
            _declare_derivative(dataset, view)
        issues = _run_validator(view, Path(scratch))
    errors = [issue for issue in issues["issues"] if issue.get("severity") == "error"]
    if by_qsiprep:
        errors = [issue for issue in errors if issue.get("subCode") not in QSIPREP_NEVER_WRITES]
    if by_qsiprep or dataset.json(dataset.description).get("DatasetType") == "derivative":
        # BIDS has no rule yet for the tables of a processed series, which every pipeline writes.
        errors = [issue for issue in errors if not _about_a_table(issue)]
    return list(dict.fromkeys(_finding(issue, issues.get("codeMessages", {})) for issue in errors))


def require_valid(root: Path, images: list[Path], findings: Sequence[Finding]) -> None:
    """Refuse a scan for an error in one of its images, or in a sidecar or table of theirs."""
    serious = {finding.file: finding for finding in findings if finding.code not in CHECKED_IN_PLANNING}
    for image in images if serious else ():
        for path in (image, *(file for end in (".json", ".bval", ".bvec") for file in inherited(root, image, end))):
            if finding := serious.get(path.relative_to(root).as_posix()):
                raise InvalidDatasetError(f"{path}: {finding}; {SKIP_HINT}")


def _files(root: Path, subjects: list[str]) -> Iterator[Path]:
    for entry in os.scandir(root):
        if not entry.name.startswith("sub-") and entry.is_file():
            yield Path(entry.path)
    for label in subjects:
        for folder, _, names in os.walk(root / f"sub-{label}", followlinks=True):
            yield from (Path(folder, name) for name in names)


def _is_read_of_qsiprep(path: Path) -> bool:
    """Its other files, such as dwiqc.json and the transforms, have names that BIDS does not know."""
    name = Name.of(path)
    described = (name.entities.get("desc"), name.suffix) in (("preproc", "dwi"), ("preproc", "T1w"), ("brain", "mask"))
    return described and name.extension in (".nii", ".nii.gz", ".json", ".bval", ".bvec")


def _declare_derivative(dataset: Dataset, view: Path) -> None:
    """QSIPrep writes DatasetType from 1.1 on, and GeneratedBy from 0.19.1. Without them it is judged as raw data."""
    declared = {"DatasetType": "derivative", "GeneratedBy": [{"Name": QSIPREP}]}
    write_json(view / dataset.description.name, dataset.json(dataset.description) | declared)


def _show(dataset: Dataset, path: Path, link: Path) -> None:
    """Text is shown as it is understood here, so that it is judged by what it says and not by how it was saved."""
    link.parent.mkdir(parents=True, exist_ok=True)
    try:
        text = _restated(dataset, path)
    except Exception:
        # The validator or planning tells of it, for that subject alone.
        text = None
    link.symlink_to(path) if text is None else link.write_text(text, encoding="utf-8", errors="replace")


def _restated(dataset: Dataset, path: Path) -> str | None:
    if path.suffix in (".bval", ".bvec"):
        rows = np.nan_to_num(dataset.numbers(path))
        rows = rows if len(rows) == (1 if path.suffix == ".bval" else 3) else rows.T
        return "".join(" ".join(f"{value:.8f}" for value in row) + "\n" for row in rows)
    if path.suffix == ".json":
        return json.dumps({key: _unquoted(key, value) for key, value in dataset.json(path).items()})
    return read_text(path) if path.suffix == ".tsv" else None


def _unquoted(key: str, value: Any) -> Any:
    measured = isinstance(value, str) and any(word in key for word in ("Time", "Spacing", "Matrix", "Angle"))
    return number if measured and (number := to_number(value)) is not None else value


def _run_validator(view: Path, scratch: Path) -> Json:
    # Its own launcher would allow it the network, and Deno would write into the home folder.
    report, script = scratch / "report.json", str(files("bids_validator_deno") / "bids-validator.js")
    allowed = ["--allow-read", "--allow-env", "--allow-sys", "--allow-run=git", f"--allow-write={scratch}"]
    words = ["run", "--no-prompt", "--no-config", *allowed, script, str(view)]
    environment = os.environ | {"DENO_DIR": str(scratch / "deno"), "DENO_NO_UPDATE_CHECK": "1", "NO_COLOR": "1"}
    try:
        ended = subprocess.run(
            [find_deno_bin(), *words, "--format", "json", "--ignoreWarnings", "--outfile", str(report)],
            cwd=scratch,
            env=environment,
            capture_output=True,
            text=True,
            errors="replace",
            check=False,
        )
        if report.exists():
            return json.loads(report.read_text(encoding="utf-8"))["issues"]
        said = (line.strip("# ") for line in ended.stderr.splitlines())
        cause = next(filter(None, said), f"exit code {ended.returncode}")[:200]
    except (OSError, ValueError, KeyError) as error:
        cause = f"{type(error).__name__}: {error}"
    if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
        cause += "; it reserves more address space than `ulimit -v` may allow"
    raise ValidatorError(f"The BIDS validator did not run ({cause})")


def _about_a_table(issue: Json) -> bool:
    return issue["code"].startswith("DWI_MISSING_") or (issue.get("location") or "").endswith((".bval", ".bvec", ".b"))


def _finding(issue: Json, messages: dict[str, str]) -> Finding:
    words = issue.get("subCode"), messages.get(issue["code"]), issue.get("issueMessage")
    message = ": ".join(" ".join(part.split()).partition(". ")[0].rstrip(".")[:200] for part in words if part)
    return Finding((issue.get("location") or "").lstrip("/"), issue["code"], message)
