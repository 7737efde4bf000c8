"""The plan: what will run on each scan and why, settled before any step runs."""

from collections.abc import Sequence
from dataclasses import dataclass

from dtidl_bids.base.errors import as_dtidl_error
from dtidl_bids.base.types import Json
from dtidl_bids.core.settings import Settings
from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.discovery import SubjectFiles
from dtidl_bids.inputs.scans import Refusal, ScanFiles, find_scans
from dtidl_bids.inputs.series import Input
from dtidl_bids.inputs.validation import Finding, require_valid
from dtidl_bids.pipeline.stages import STAGES
from dtidl_bids.stages.choice import Choice, Request


@dataclass(frozen=True)
class ScanPlan(ScanFiles):
    # By stage.
    choices: dict[str, Sequence[Choice]]

    def all_choices(self) -> list[Choice]:
        return [choice for choices in self.choices.values() for choice in choices]

    @property
    def images(self) -> list[Input]:
        """Every input image that is used."""
        return list(dict.fromkeys([*self.runs, *(image for choice in self.all_choices() for image in choice.images)]))

    @property
    def doubts(self) -> list[str]:
        parts: list[Choice | Input] = [*self.all_choices(), *self.images]
        return list(dict.fromkeys(doubt for part in parts for doubt in part.doubts))

    @property
    def warnings(self) -> list[str]:
        said = [warning for choice in self.all_choices() for warning in choice.warnings]
        return list(dict.fromkeys([*said, *(note for image in self.images for note in image.notes), *self.doubts]))

    def steps(self) -> list[Json]:
        """The plan as --dry-run, the sidecars and the report show it."""
        return [choice.entry(name) for name, choices in self.choices.items() for choice in choices if choice.reason]


@dataclass(frozen=True)
class SubjectPlan:
    label: str
    scans: list[ScanPlan]
    refusals: list[Refusal]
    # File name: why it is not used.
    unused: dict[str, str]


def plan_subject(
    dataset: Dataset, files: SubjectFiles, settings: Settings, programs: frozenset[str], invalid: Sequence[Finding] = ()
) -> SubjectPlan:
    """`programs` names the FSL programs that are installed; `invalid` is what the BIDS validator found."""
    try:
        subject = find_scans(dataset, files, settings)
    except Exception as error:
        sources = tuple(path.relative_to(dataset.root).as_posix() for path in files.series)
        told = as_dtidl_error(error, dataset.root / f"sub-{files.label}")
        return SubjectPlan(files.label, [], [Refusal({"sub": files.label}, sources, told)], {})
    plans = []
    refusals, unused = list(subject.refusals), dict(subject.unused)
    for scan in subject.scans:
        request = Request(scan, subject.images, settings, programs)
        try:
            choices = {stage.name: stage.choose(request) for stage in STAGES}
            plan = ScanPlan(scan.entities, scan.runs, choices, anatomy=scan.anatomy)
            require_valid(dataset.root, [image.path for image in plan.images], invalid)
        except Exception as error:
            refusals.append(scan.refused(error))
            continue
        plans.append(plan)
        unused |= {name: why for choice in plan.all_choices() for name, why in choice.unused.items() if name in unused}
    used = {image.path.name for plan in plans for image in plan.images}
    return SubjectPlan(files.label, plans, refusals, {name: why for name, why in unused.items() if name not in used})
