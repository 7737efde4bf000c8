"""Deciding which images measure the field for which diffusion runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dtidl_bids.core.frames import array_to_scanner
from dtidl_bids.inputs.grouping import same_session, same_shim, shim, split, split_by_shim
from dtidl_bids.inputs.series import Input

Kind = Literal["opposed", "phasediff", "phases", "direct"]
SPIN_ECHO_SUFFIXES = ("epi", "dwi", "sbref")
GRADIENT_ECHO_SUFFIXES = ("phasediff", "phase1", "fieldmap")
MEASURING_SUFFIXES = (*SPIN_ECHO_SUFFIXES, *GRADIENT_ECHO_SUFFIXES)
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


def links(run: Input, images: Sequence[Input]) -> dict[str, list[Input]]:
    """The images that the sidecars tie to a run, by each of the two ways, in any session."""
    wanted, name = set(run.labels("B0FieldSource")), _target(run.relative)
    return {
        "B0FieldSource": [image for image in images if wanted & set(image.labels("B0FieldIdentifier"))],
        "IntendedFor": [image for image in images if name in map(_target, image.labels("IntendedFor"))],
    }


def linked(run: Input, images: Sequence[Input]) -> list[Input]:
    return [image for pool in links(run, images).values() for image in pool]


def _target(reference: str) -> str:
    """The file name without its ending, from a path or a bids:: URI; a name is unique in a dataset."""
    return reference.replace("\\", "/").rpartition("/")[2].removesuffix(".gz").removesuffix(".nii")


def find_sources(runs: Sequence[Input], images: Sequence[Input]) -> dict[Input, FieldSource | str]:
    """Each run's source, or why it has none. `images` are all the subject's series and field maps.

    Runs share a field only if they have the same links and the same shim.
    """

    def own_links(run: Input) -> frozenset[Input]:
        pools = (
            {image for image in pool if image is not run and same_session(run, image)}
            for pool in links(run, images).values()
        )
        pool = next(filter(None, pools), set[Input]())
        # Runs that name each other are one pair.
        return frozenset(pool | {run} if pool & set(runs) else pool)

    found: dict[Input, FieldSource | str] = {}
    known: dict[frozenset[Input], FieldSource] = {}
    for cohort in (part for alike in split(runs, own_links) for part in split_by_shim(alike)):
        try:
            source = _find_source(cohort, runs, images)
            found |= dict.fromkeys(cohort, known.setdefault(frozenset(source.images), source))
        except Unusable as reason:
            found |= dict.fromkeys(cohort, str(reason))
    served = {run: source for run, source in found.items() if isinstance(source, FieldSource)}
    for run in (run for run in runs if not own_links(run) and not missing_key(run)):
        donors = [other for other, source in served.items() if own_links(other) and _shares(run, other, source)]
        found[run] = served[donors[0]] if donors else found[run]
    return {run: found[run] for run in runs}


def _shares(run: Input, other: Input, source: FieldSource) -> bool:
    """Whether a run with no link of its own is known to lie in another's field."""
    return same_shim(run, other) and bool(
        run in source.images or (shim(run) and shim(other)) or run.labels("MultipartID")
    )


def _find_source(cohort: list[Input], runs: Sequence[Input], images: Sequence[Input]) -> FieldSource:
    if problem := next(filter(None, map(missing_key, cohort)), None):
        raise Unusable(problem)
    first, problems = cohort[0], list[str]()
    spare = [i for i in images if i.suffix == "dwi" and i.gradients.is_b0.all() and not i.is_linked and i not in runs]
    own_number = [image for image in spare if image.entities.get("run") == first.entities.get("run")]
    pools = {f"linked by {key}": [i for run in cohort for i in links(run, images)[key]] for key in links(first, images)}
    pools["in the same session"] = [*runs, *(own_number or spare)]
    # An image at another shim is the last resort, and the user is told of it.
    for strict in (True, False):
        for how, pool in pools.items():
            near = [i for i in pool if same_session(first, i) and (same_shim(first, i) or not strict)]
            try:
                if source := _from_pool(cohort, near, how, images):
                    # The scan's first run leads, so that the field is found where that run's head lay.
                    return replace(source, images=tuple(sorted(source.images, key=lambda i: i is not runs[0])))
            except Unusable as reason:
                problems += [str(reason)] if how.startswith("linked") else []
    elsewhere = [
        f"{i.path.name} was measured in another session" for i in linked(first, images) if not same_session(first, i)
    ]
    raise Unusable([*problems, *elsewhere, "no field map or reverse phase-encoding image is linked to it"][0])


def _from_pool(cohort: list[Input], pool: list[Input], how: str, images: Sequence[Input]) -> FieldSource | None:
    spin_echo = [image for image in pool if image.suffix in SPIN_ECHO_SUFFIXES]
    for candidates in (spin_echo, [*cohort, *spin_echo]) if spin_echo else ():
        usable = [i for i in dict.fromkeys(candidates) if i.gradients.is_b0.any() and not missing_key(i)]
        if _any_opposed(usable):
            return FieldSource("opposed", tuple(usable), how)
    if maps := [image for image in pool if image.suffix in GRADIENT_ECHO_SUFFIXES]:
        # A field in true Hz needs the true sign and time.
        if guessed := next((run for run in cohort if run.assumed), None):
            raise Unusable(f"the sidecar of {guessed.path.name} lacks {guessed.assumed[0]}")
        return _gradient_echo(
            min(maps, key=lambda i: i.entities.get("run") != cohort[0].entities.get("run")), images, how
        )
    if problem := next(filter(None, map(missing_key, spin_echo)), None):
        raise Unusable(problem)
    if set(spin_echo) - set(cohort):
        raise Unusable("the linked images hold no b0 with the opposite PhaseEncodingDirection")
    return None


def _any_opposed(images: list[Input]) -> bool:
    axes = [array_to_scanner(i.affine)[:, i.encoding.phase_axis] * (i.encoding.polarity or 0) for i in images]
    return any(first @ second < OPPOSED_COSINE for first in axes for second in axes)


def _gradient_echo(image: Input, others: Sequence[Input], link: str) -> FieldSource:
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
