"""Deciding which images measure the field for which diffusion runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dtidl_bids.core.frames import array_to_scanner
from dtidl_bids.inputs.series import Input

Kind = Literal["opposed", "phasediff", "phases", "direct"]
MEASURING_SUFFIXES = ("epi", "phasediff", "phase1", "fieldmap")
HZ_PER_UNIT = {"Hz": 1.0, "rad/s": 1 / (2 * np.pi), "T": 42.577e6}
# Two directions count as opposed from 150 degrees.
OPPOSED_COSINE = -0.866


class Unusable(Exception):
    """Why no field can be had."""


@dataclass(frozen=True)
class FieldSource:
    """`images`: the opposed series, or the phase or field image(s) and then the magnitude."""

    kind: Kind
    images: tuple[Input, ...]
    link: str
    echo_gap: float | None = None

    def __str__(self) -> str:
        what = {
            "opposed": "opposed phase encoding",
            "phasediff": "a phase-difference map",
            "phases": "two phase maps",
            "direct": "a field map",
        }[self.kind]
        return f"{what} ({', '.join(image.path.name for image in self.images)}), {self.link}"


def missing_key(image: Input) -> str | None:
    if image.encoding.polarity is None:
        only = " (PhaseEncodingAxis does not give the polarity)" if image.encoding.phase_axis is not None else ""
        return f"the sidecar of {image.path.name} lacks PhaseEncodingDirection{only}"
    if image.encoding.readout_time is None:
        return f"the sidecar of {image.path.name} lacks TotalReadoutTime"
    return None


def linked(runs: list[Input], others: list[Input]) -> tuple[list[Input], str]:
    """The images that the sidecars tie to these runs. B0FieldSource comes before IntendedFor."""
    wanted = {label for run in runs for label in run.labels("B0FieldSource")}
    pool = [image for image in [*runs, *others] if wanted & set(image.labels("B0FieldIdentifier"))]
    # An identifier is unique in a subject, but converters often reuse one in every session.
    pool = [image for image in pool if image.entities.get("ses") == runs[0].entities.get("ses")] or pool
    if pool:
        return pool, "linked by B0FieldSource"
    targets = {_target(run.relative) for run in runs}
    pool = [image for image in others if targets & {_target(entry) for entry in image.labels("IntendedFor")}]
    return pool, "linked by IntendedFor"


def _target(reference: str) -> str:
    """The file name without its ending, from a path or a bids:: URI; a name is unique in a dataset."""
    return reference.replace("\\", "/").rpartition("/")[2].removesuffix(".gz").removesuffix(".nii")


def source_or_reason(runs: Sequence[Input], images: Sequence[Input]) -> FieldSource | str:
    """`images` are all the subject's series and field maps."""
    try:
        return _find_source(list(runs), [image for image in images if image not in runs])
    except Unusable as reason:
        return str(reason)


def _find_source(runs: list[Input], others: list[Input]) -> FieldSource:
    pool, link = linked(runs, others)
    if problem := next(filter(None, map(missing_key, runs)), None):
        raise Unusable(problem)
    spin_echo = [image for image in pool if image.suffix in ("epi", "dwi")]
    gradient_echo = [image for image in pool if image.suffix in MEASURING_SUFFIXES[1:]]
    session = runs[0].entities.get("ses")
    b0_only = [i for i in others if i.suffix == "dwi" and i.gradients.is_b0.all() and i.entities.get("ses") == session]
    for images, how in ((spin_echo, link), ([*runs, *spin_echo], link), ([*runs, *b0_only], "in the same session")):
        usable = [i for i in dict.fromkeys(images) if i.gradients.is_b0.any() and not missing_key(i)]
        if _any_opposed(usable) and (how != link or spin_echo):
            # The scan's first run leads, so that the field is found where that run's head lay.
            return FieldSource("opposed", tuple(sorted(usable, key=lambda image: image is not runs[0])), how)
    if gradient_echo:
        return _gradient_echo(gradient_echo[0], others, link)
    if problem := next(filter(None, map(missing_key, spin_echo)), None):
        raise Unusable(problem)
    if spin_echo:
        raise Unusable("the linked images hold no b0 with the opposite PhaseEncodingDirection")
    raise Unusable("no field map or reverse phase-encoding image is linked to it")


def _any_opposed(images: list[Input]) -> bool:
    axes = [array_to_scanner(i.affine)[:, i.encoding.phase_axis] * (i.encoding.polarity or 0) for i in images]
    return any(first @ second < OPPOSED_COSINE for first in axes for second in axes)


def _gradient_echo(image: Input, others: list[Input], link: str) -> FieldSource:
    siblings = {other.suffix: other for other in others if other.entities == image.entities}

    def sibling(*suffixes: str) -> Input:
        found = next((siblings[suffix] for suffix in suffixes if suffix in siblings), None)
        if found is None:
            raise Unusable(f"{image.path.name} has no _{suffixes[0]} image beside it")
        if found.shape != image.shape:
            raise Unusable(f"{found.path.name} and {image.path.name} differ in shape")
        return found

    def echo(source: Input, key: str) -> float:
        seconds = source.number(key)
        if seconds is None or not 0 < seconds < 0.2:
            raise Unusable(f"the sidecar of {source.path.name} lacks {key} in seconds")
        return seconds

    if image.suffix == "fieldmap":
        if str(image.metadata.get("Units")) not in HZ_PER_UNIT:
            raise Unusable(f"the sidecar of {image.path.name} lacks Units ({', '.join(HZ_PER_UNIT)})")
        return FieldSource("direct", (image, sibling("magnitude", "magnitude1")), link)
    magnitude = sibling("magnitude1", "magnitude2", "magnitude")
    if image.suffix == "phasediff":
        source = FieldSource("phasediff", (image, magnitude), link, echo(image, "EchoTime2") - echo(image, "EchoTime1"))
    else:
        second = sibling("phase2")
        source = FieldSource(
            "phases", (image, second, magnitude), link, echo(second, "EchoTime") - echo(image, "EchoTime")
        )
    if not source.echo_gap:
        raise Unusable(f"the two echo times of {image.path.name} are equal")
    return source


def why_not_linked(image: Input) -> str:
    if identifiers := image.labels("B0FieldIdentifier"):
        return f"no selected diffusion run has the B0FieldSource {', '.join(identifiers)}"
    if image.labels("IntendedFor"):
        return "its IntendedFor names no selected diffusion run"
    return "its sidecar has neither B0FieldIdentifier nor IntendedFor"
