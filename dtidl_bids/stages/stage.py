"""What a stage declares. docs/architecture.md has an example."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from dtidl_bids.base.types import Json
from dtidl_bids.core.settings import Settings
from dtidl_bids.derivatives.results import Results
from dtidl_bids.engine.graph import Named
from dtidl_bids.qc.metrics import Metrics
from dtidl_bids.stages.choice import Choice, Request
from dtidl_bids.stages.graph import ScanGraph

C = TypeVar("C", bound=Choice)


@dataclass(frozen=True)
class Stage(Generic[C]):
    # As plans and records call it.
    name: str
    # From headers, tables and sidecars. It gives one choice as a rule: none leaves the stage out of the plan.
    choose: Callable[[Request], Sequence[C]]
    # Adds the steps of a choice that runs.
    build: Callable[[ScanGraph, C], None] = lambda graph, choice: None
    # Sentences for the methods paragraph: by method, or from the record's entry and the scan's metrics.
    methods: Mapping[str, str] | Callable[[Json, Metrics], str] = field(default_factory=dict)
    # Its blocks of the report. It also meets scans on which it did not run, and those of earlier releases.
    report: Callable[[Results], Iterable[Json]] = lambda results: ()
    # Reads the files that its options name, once for all scans.
    prepare: Callable[[Settings, Named], None] = lambda settings, shared: None

    def sentence(self, entry: Json, metrics: Metrics) -> str:
        return self.methods(entry, metrics) if callable(self.methods) else self.methods.get(entry["Method"], "")
