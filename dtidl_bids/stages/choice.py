"""What a stage chooses from, and what it chooses. A method asked for by name is either possible or an error."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from dtidl_bids.base.types import Json
from dtidl_bids.core.settings import Settings
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.inputs.series import Input

ASKED = "asked for by name"


@dataclass(frozen=True)
class Request:
    """`images` are all the subject's series and field maps; `programs` names what is installed of FSL."""

    scan: ScanFiles
    images: Sequence[Input]
    settings: Settings
    programs: frozenset[str]

    @property
    def corrected_already(self) -> bool:
        return self.settings.skip_preprocessing or bool(self.scan.runs[0].corrected_by)


@dataclass(frozen=True)
class Choice:
    """One with no reason is no decision, and is not shown in the plan."""

    method: str
    reason: str = ""
    requested: str = "auto"
    warnings: tuple[str, ...] = ()
    # Warnings that call for a look at the scan.
    doubts: tuple[str, ...] = ()
    # What it reads beside the scan's runs; and by file name, why it leaves others.
    images: tuple[Input, ...] = ()
    unused: dict[str, str] = field(default_factory=dict)
    # The memory that it takes beyond a usual step's, in copies of the series.
    series_copies: int = 0

    @property
    def runs(self) -> bool:
        return self.method != "none"

    def entry(self, step: str) -> Json:
        return {"Step": step, "Method": self.method, "Requested": self.requested, "Reason": self.reason}


def settled(requested: str, request: Request) -> Choice | None:
    """The choice of a correction, unless the user left it to `auto`."""
    if request.settings.skip_preprocessing:
        return Choice("none", "--skip-preprocessing: the input is corrected already", "none")
    if requested != "auto":
        return Choice(requested, ASKED, requested)
    maker = request.scan.runs[0].corrected_by
    return Choice("none", f"{maker} has corrected the input already") if maker else None
