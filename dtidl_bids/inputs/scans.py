"""From a subject's files to its scans: the runs that are processed as one."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from dtidl_bids.base.errors import BadFileError, DtidlError, NothingSelectedError, as_dtidl_error
from dtidl_bids.core.frames import array_to_scanner
from dtidl_bids.core.gradients import Gradients, join
from dtidl_bids.core.settings import Settings
from dtidl_bids.inputs import fieldmaps, grouping, polarity
from dtidl_bids.inputs.anatomy import Anatomy, find_anatomy
from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.discovery import SubjectFiles
from dtidl_bids.inputs.fieldmaps import FieldSource, find_sources
from dtidl_bids.inputs.names import Entities, Name, stem
from dtidl_bids.inputs.series import Input, describe


@dataclass(frozen=True)
class ScanFiles:
    entities: Entities
    runs: tuple[Input, ...]
    anatomy: Anatomy = field(default_factory=Anatomy, kw_only=True)

    @property
    def name(self) -> str:
        return stem(self.entities)

    @property
    def gradients(self) -> Gradients:
        """Along scanner axes."""
        return join([run.gradients.rotated(array_to_scanner(run.affine)) for run in self.runs])

    def refused(self, error: Exception) -> "Refusal":
        sources = tuple(run.relative for run in self.runs)
        return Refusal(self.entities, sources, as_dtidl_error(error, self.runs[0].path))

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


@dataclass(frozen=True)
class Refusal:
    """A scan that cannot be processed."""

    entities: Entities
    sources: tuple[str, ...]
    error: DtidlError


@dataclass(frozen=True)
class Subject:
    """`images` are all its series and field maps; `unused` says by file name why one is part of no scan."""

    label: str
    scans: list[ScanFiles] = field(default_factory=list)
    images: list[Input] = field(default_factory=list)
    refusals: list[Refusal] = field(default_factory=list)
    unused: dict[str, str] = field(default_factory=dict)


def find_scans(dataset: Dataset, files: SubjectFiles, settings: Settings) -> Subject:
    subject = Subject(files.label, unused=dict(files.passed_over))
    if not files.series:
        error = NothingSelectedError(
            f"{dataset.root / f'sub-{files.label}'}: no diffusion series was found or selected"
        )
        return replace(subject, refusals=[Refusal({"sub": files.label}, (), error)])
    runs, maps, broken = _read_inputs(dataset, files, settings, subject)
    images = _with_assumptions(runs + maps, settings)
    runs, maps = images[: len(runs)], images[len(runs) :]
    groups = [
        part for alike in grouping.split(runs, grouping.protocol) for part in _mergeable(alike, runs + maps, settings)
    ]
    # A series of b0 volumes is there to measure the field, unless it is all there is.
    scans = [group for group in groups if not all(run.gradients.is_b0.all() for run in group)] or groups
    for group, entities in zip(scans, grouping.name_groups(scans), strict=True):
        try:
            _require_complete(group, broken)
            if any(scan.entities == entities for scan in subject.scans):
                raise BadFileError(
                    group[0].path, "another series would give its outputs the same names; filter one out"
                )
            anatomy = find_anatomy(dataset, files.t1w, group, settings)
            subject.scans.append(ScanFiles(entities, tuple(group), anatomy=anatomy))
        except DtidlError as error:
            subject.refusals.append(ScanFiles(entities, tuple(group)).refused(error))
    for image in runs + maps:
        measures = image.is_linked if image.suffix == "sbref" else image.suffix in fieldmaps.MEASURING_SUFFIXES
        if measures and not any(image in group for group in scans):
            only_b0 = "it has only b0 volumes, and " if image.suffix == "dwi" else ""
            subject.unused[image.path.name] = only_b0 + fieldmaps.why_not_linked(image)
    return replace(subject, images=runs + maps)


def _read_inputs(
    dataset: Dataset, files: SubjectFiles, settings: Settings, subject: Subject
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
            subject.refusals.append(Refusal(entities, (path.relative_to(dataset.root).as_posix(),), error))
    for path in files.fieldmaps:
        try:
            maps.append(describe(dataset, path, settings.b0_threshold))
        except DtidlError as error:
            subject.unused[path.name] = f"it cannot be read: {error}"
    return runs, maps, broken


def _with_assumptions(images: list[Input], settings: Settings) -> list[Input]:
    if settings.skip_preprocessing or settings.sdc_method == "none":
        return images
    if settings.sdc_method == "anat":
        return [polarity.assume(image) for image in images]
    return images if any(image.corrected_by for image in images) else polarity.assume_opposed(images)


def _require_complete(group: list[Input], broken: list[Path]) -> None:
    """Going on without one of its runs would quietly give another result under another name."""
    for path in broken:
        if grouping.labels(Name.of(path).entities) == grouping.labels(group[0].entities):
            raise BadFileError(group[0].path, f"it belongs with {path.name}, which cannot be used")


def _mergeable(runs: list[Input], images: list[Input], settings: Settings) -> list[list[Input]]:
    """Runs that are warped differently are merged only if each will be unwarped."""
    if settings.skip_preprocessing or all(run.corrected_by for run in runs):
        return [runs]
    if settings.sdc_method == "anat":
        served = [run for part in grouping.warped_alike(runs) if grouping.has_both_contrasts(part) for run in part]
        return grouping.split(runs, lambda run: run in served or grouping.distortion(run))
    sources = {} if settings.sdc_method == "none" else find_sources(runs, images)
    return grouping.split(runs, lambda run: isinstance(sources.get(run), FieldSource) or grouping.distortion(run))
