"""What a comparison is asked to do."""

from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Request:
    """The options of `dtidl compare`. It has `tested` (one column, or two that interact) or `reference`, never both."""

    nodes: Path
    subjects: Path
    tested: tuple[str, ...] = ()
    # A column, and the value that the reference has in it.
    reference: tuple[str, str] | None = None
    covariates: tuple[str, ...] = ()
    measures: tuple[str, ...] = ()
    person: str = ""
    categorical: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    curved: tuple[str, ...] = ()
    # By column, the values that stay in.
    where: dict[str, tuple[str, ...]] = field(default_factory=dict)
    tracts: tuple[str, ...] = ()
    correction: str = "max"
    keep_failed: bool = False
    random_seed: int = 0

    @property
    def asked(self) -> tuple[str, ...]:
        return self.reference[:1] if self.reference else self.tested

    @property
    def allowed_for(self) -> tuple[str, ...]:
        """A curved column is a covariate, even if it is not named as one."""
        return tuple(name for name in dict.fromkeys((*self.covariates, *self.curved)) if name not in self.asked)
