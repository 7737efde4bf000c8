"""The plan: what will run on each scan and why, settled before any step runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from dtidl_bids.bids import choices, fieldmaps, grouping
from dtidl_bids.bids.choices import Choice
from dtidl_bids.bids.dataset import Dataset
from dtidl_bids.bids.discovery import SubjectFiles
from dtidl_bids.bids.fieldmaps import FieldSource
from dtidl_bids.bids.inputs import Input, describe
from dtidl_bids.bids.names import Entities, Name, stem
from dtidl_bids.bids.validation import Finding, require_valid
from dtidl_bids.core.errors import BadFileError, DataError, DtidlError, NothingSelectedError
from dtidl_bids.core.frames import array_to_scanner
from dtidl_bids.core.gradients import Gradients, join
from dtidl_bids.core.settings import Settings
from dtidl_bids.core.types import Json
from dtidl_bids.estimators.fit import volumes_for


@dataclass(frozen=True)
class ScanPlan:
    entities: Entities
    runs: tuple[Input, ...]
    denoising: Choice
    unringing: Choice
    susceptibility: Choice
    motion: Choice
    drift: Choice
    bvec_check: str
    estimators: tuple[Choice, ...]
    noddi: Choice | None
    tracts: Choice | None
    field_source: FieldSource | None
    warnings: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return stem(self.entities)

    @property
    def images(self) -> list[Input]:
        """Every input image that is used."""
        return list(dict.fromkeys([*self.runs, *(self.field_source.images if self.field_source else ())]))

    @property
    def gradients(self) -> Gradients:
        return _joined(self.runs)

    def steps(self) -> list[Json]:
        """The plan as --dry-run, the sidecars and the report show it."""
        steps = [
            ("denoising", self.denoising),
            ("unringing", self.unringing),
            ("susceptibility", self.susceptibility),
            ("motion and eddy currents", self.motion),
            ("signal drift", self.drift),
            *(("tensor", choice) for choice in self.estimators),
            *self._later(),
        ]
        return [step_entry(*step) for step in steps]

    def skipped_after_series(self) -> list[Json]:
        """Later steps that do not run, and so have no result of their own to say why."""
        return [step_entry(step, choice) for step, choice in self._later() if not choice.runs]

    def _later(self) -> list[tuple[str, Choice]]:
        return [(step, choice) for step, choice in (("NODDI", self.noddi), ("tracts", self.tracts)) if choice]

    def protocol(self) -> str:
        """What scans must share to be compared, without the jitter in b."""
        table = self.gradients
        shells = ", ".join(
            f"{len(shell)} at b = {round(table.bvals[shell].mean() / 50) * 50}" for shell in table.shells()
        )
        return f"{shells}; {' x '.join(f'{size:.1f}' for size in np.sort(self.runs[0].voxel_sizes))} mm"

    def acquisition(self) -> dict[str, str]:
        table, first = self.gradients, self.runs[0]
        shells = [f"{len(shell)} at b = {table.bvals[shell].mean():.0f}" for shell in table.shells()]
        sizes = " x ".join(f"{size:.3g}" for size in first.voxel_sizes)
        return {
            "Input": ", ".join(run.path.name for run in self.runs),
            "Grid": f"{' x '.join(map(str, first.shape))} voxels of {sizes} mm",
            "Volumes": ", ".join([f"{table.is_b0.sum()} b0", *shells]),
        }


def step_entry(step: str, choice: Choice) -> Json:
    return {"Step": step, "Method": choice.method, "Requested": choice.requested, "Reason": choice.reason}


@dataclass(frozen=True)
class Refusal:
    """A scan that cannot be processed."""

    entities: Entities
    sources: tuple[str, ...]
    error: DtidlError


@dataclass(frozen=True)
class SubjectPlan:
    label: str
    scans: list[ScanPlan] = field(default_factory=list)
    refusals: list[Refusal] = field(default_factory=list)
    # File name: why it is not used.
    unused: dict[str, str] = field(default_factory=dict)


def plan_subject(
    dataset: Dataset, files: SubjectFiles, settings: Settings, programs: frozenset[str], invalid: Sequence[Finding] = ()
) -> SubjectPlan:
    """`programs` names the FSL programs that are installed; `invalid` is what the BIDS validator found."""
    plan = SubjectPlan(files.label, unused=dict(files.passed_over))
    if not files.series:
        error = NothingSelectedError(
            f"{dataset.root / f'sub-{files.label}'}: no diffusion series was found or selected"
        )
        return replace(plan, refusals=[Refusal({"sub": files.label}, (), error)])
    runs, maps, broken = _read_inputs(dataset, files, settings, plan)
    groups = [
        part for alike in grouping.split(runs, grouping.protocol) for part in _mergeable(alike, runs + maps, settings)
    ]
    # A series of b0 volumes is there to measure the field, unless it is all there is.
    scans = [group for group in groups if not all(run.gradients.is_b0.all() for run in group)] or groups
    for group, entities in zip(scans, grouping.name_groups(scans), strict=True):
        try:
            _require_complete(group, broken)
            if any(scan.entities == entities for scan in plan.scans):
                raise BadFileError(
                    group[0].path, "another series would give its outputs the same names; filter one out"
                )
            scan = _plan_scan(entities, group, runs + maps, settings, programs)
            require_valid(dataset.root, [image.path for image in scan.images], invalid)
            plan.scans.append(scan)
        except DtidlError as error:
            plan.refusals.append(Refusal(entities, tuple(run.relative for run in group), error))
    _list_unused(plan, [image for image in runs + maps if not any(image in group for group in scans)])
    return plan


def _read_inputs(
    dataset: Dataset, files: SubjectFiles, settings: Settings, plan: SubjectPlan
) -> tuple[list[Input], list[Input], list[Path]]:
    runs, maps, broken = list[Input](), list[Input](), list[Path]()
    for path in files.series:
        try:
            if path.suffix == ".gz" and path.with_suffix("") in files.series:
                raise BadFileError(path, "the same series is here both compressed and not; keep one")
            if Name.of(path).entities.get("sub") != files.label:
                raise BadFileError(path, f"its name does not begin with its folder's, sub-{files.label}")
            runs.append(describe(dataset, path, settings.b0_threshold))
        except DtidlError as error:
            broken.append(path)
            entities = Name.of(path).entities | {"sub": files.label}
            plan.refusals.append(Refusal(entities, (path.relative_to(dataset.root).as_posix(),), error))
    for path in files.fieldmaps:
        try:
            maps.append(describe(dataset, path, settings.b0_threshold))
        except DtidlError as error:
            plan.unused[path.name] = f"it cannot be read: {error}"
    return runs, maps, broken


def _require_complete(group: list[Input], broken: list[Path]) -> None:
    """Going on without one of its runs would quietly give another result under another name."""
    for path in broken:
        if grouping.labels(Name.of(path).entities) == grouping.labels(group[0].entities):
            raise BadFileError(group[0].path, f"it belongs with {path.name}, which cannot be used")


def _field_source(runs: list[Input], images: list[Input]) -> FieldSource | str:
    try:
        return fieldmaps.find_source(runs, [image for image in images if image not in runs])
    except fieldmaps.Unusable as reason:
        return str(reason)


def _mergeable(runs: list[Input], images: list[Input], settings: Settings) -> list[list[Input]]:
    """Runs that are warped differently are merged only if one field will unwarp them all."""
    if settings.skip_preprocessing:
        return [runs]
    if settings.sdc_method != "none":
        same_shim = [runs] if runs[0].labels("MultipartID") else grouping.split(runs, grouping.shim)
        if all(isinstance(_field_source(part, images), FieldSource) for part in same_shim):
            return same_shim
        if isinstance(_field_source(runs, images), FieldSource):
            return [runs]
    return grouping.split(runs, grouping.distortion)


def _joined(runs: Sequence[Input]) -> Gradients:
    return join([run.gradients.rotated(array_to_scanner(run.affine)) for run in runs])


def _plan_scan(
    entities: Entities, runs: list[Input], images: list[Input], settings: Settings, programs: frozenset[str]
) -> ScanPlan:
    try:
        for method in [choice.method for choice in choices.estimators(settings)] or ["wlls"]:
            volumes_for(method, _joined(runs))
    except DataError as error:
        table = runs[0].bvec or runs[0].path
        raise BadFileError(table if _joined(runs).is_b0.any() else table.with_suffix(".bval"), str(error)) from None
    source = _field_source(runs, images)
    motion = choices.head_motion(runs, settings, programs)
    susceptibility = choices.susceptibility(runs, source, motion, settings, programs)
    used = source if susceptibility.runs and isinstance(source, FieldSource) else None
    scan = ScanPlan(
        entities,
        tuple(runs),
        choices.denoising(runs, settings),
        choices.unringing(runs, settings),
        susceptibility,
        motion,
        choices.drift(runs, settings),
        settings.bvec_check,
        choices.estimators(settings),
        choices.noddi(runs, settings),
        choices.tracts(runs, settings),
        used,
    )
    return replace(scan, warnings=tuple(_warnings(scan, images)))


def _warnings(scan: ScanPlan, images: list[Input]) -> list[str]:
    runs, susceptibility, warnings = scan.runs, scan.susceptibility, []
    if not susceptibility.runs and susceptibility.requested == "auto":
        warnings.append(f"Susceptibility distortion is not corrected: {susceptibility.reason}.")
    for image in scan.images:
        warnings += image.notes
        if (scan.field_source or scan.motion.method == "eddy") and (image.readout_key or "").startswith("Estimated"):
            warnings.append(f"The readout time of {image.path.name} is the converter's {image.readout_key}.")
    apart = [
        other.path.name
        for other in images
        if other.suffix == "dwi" and other not in runs and grouping.protocol(other) == grouping.protocol(runs[0])
    ]
    if apart:
        warnings.append(
            f"Not merged with {', '.join(apart)}: they are distorted differently, and no one field fits all."
        )
    return warnings


def _list_unused(plan: SubjectPlan, images: list[Input]) -> None:
    used = [image for scan in plan.scans if scan.field_source for image in scan.field_source.images]
    for image in images:
        if image in used or image.suffix not in (*fieldmaps.MEASURING_SUFFIXES, "dwi"):
            continue
        scans = [scan for scan in plan.scans if image in fieldmaps.linked(list(scan.runs), [image])[0]]
        if not scans:
            only_b0 = "it has only b0 volumes, and " if image.suffix == "dwi" else ""
            plan.unused[image.path.name] = only_b0 + fieldmaps.why_not_linked(image)
        elif scans[0].field_source:
            lacking = fieldmaps.missing_key(image) if image.suffix == "epi" else None
            plan.unused[image.path.name] = lacking or f"the field comes from {scans[0].field_source}"
        else:
            plan.unused[image.path.name] = f"susceptibility correction is off: {scans[0].susceptibility.reason}"
