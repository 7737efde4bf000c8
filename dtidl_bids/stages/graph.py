"""One scan's graph as the stages build it, and what their writing steps leave."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import torch

from dtidl_bids.base.files import atomic
from dtidl_bids.base.types import Json
from dtidl_bids.core.settings import Settings
from dtidl_bids.derivatives.names import figure_name
from dtidl_bids.engine.graph import Graph, Named, P
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.inputs.series import Input
from dtidl_bids.qc.metrics import Metrics
from dtidl_bids.stages.choice import Choice
from dtidl_bids.stages.fsl.programs import Programs

STAGING = "derivatives"


@dataclass(frozen=True)
class Machine:
    device: torch.device
    threads: int
    programs: Programs
    output: Path


@dataclass(frozen=True)
class Output:
    """What a writing step adds to the scan's record."""

    warnings: list[str] = field(default_factory=list)
    # Warnings that call for a look at the scan, and that no metric stands for.
    doubts: list[str] = field(default_factory=list)
    metrics: Metrics = field(default_factory=dict)
    # Warnings that fail the scan.
    faults: list[str] = field(default_factory=list)
    estimates: dict[str, Json] = field(default_factory=dict)
    # The plan's entry as it turned out, for `ScanGraph.revise`.
    entry: Json = field(default_factory=dict)


class ScanGraph(Graph):
    def __init__(
        self,
        scan: ScanFiles,
        images: list[Input],
        choices: Mapping[str, Sequence[Choice]],
        settings: Settings,
        machine: Machine,
        shared: Named,
    ) -> None:
        super().__init__(machine.threads, shared)
        self.scan, self.images, self.choices, self.settings = scan, images, choices, settings
        self.machine, self.device, self.seed = machine, machine.device, settings.random_seed
        # The plan's entries up to the stage that is being built, and the writing steps by name.
        self.entries: list[Json] = []
        self.outputs: dict[str, Output] = {}

    def runs(self, stage: str) -> bool:
        return any(choice.runs for choice in self.choices[stage])

    def name_for(self, image: Input, step: str) -> str:
        return step if len(self.images) == 1 else f"{step}_{self.images.index(image) + 1}"

    def output(self, name: str, function: Callable[P, Output], /, *unnamed: P.args, **arguments: P.kwargs) -> Output:
        """Add a step that writes into `staging_folder()`. Its files are published once the whole scan has succeeded."""
        self.outputs[f"write_{name}"] = self.step(f"write_{name}", function, *unnamed, **arguments)
        return self.outputs[f"write_{name}"]

    def revise(self, output: Output) -> None:
        """Let that step have the last word on the choice that is being built."""
        self.entries[-1] = output.entry


def staging_folder() -> Path:
    return Path(STAGING).absolute()


def save_picture(scan: ScanFiles, label: str, jpeg: bytes) -> None:
    """For what the report could not draw from the derivatives alone."""
    with atomic(staging_folder() / figure_name(scan.name, label)) as draft:
        draft.write_bytes(jpeg)
