"""Deciding which runs are merged into one scan, and what the scan is called."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from dtidl_bids.inputs.names import Entities, shared_entities, stem
from dtidl_bids.inputs.series import POLARITY, Input
from dtidl_bids.inputs.text import to_number

# Runs may differ in these and still be one protocol.
REPEATS = ("run", "dir", "part")


def split(runs: Sequence[Input], key: Callable[[Input], Hashable]) -> list[list[Input]]:
    groups: dict[Hashable, list[Input]] = {}
    for run in runs:
        groups.setdefault(key(run), []).append(run)
    return list(groups.values())


def labels(entities: Entities) -> Hashable:
    return tuple((key, value) for key, value in entities.items() if key not in REPEATS)


def protocol(run: Input) -> Hashable:
    """A MultipartID joins runs whatever their labels; without one, labels and acquisition must agree."""
    if parts := run.labels("MultipartID"):
        return run.entities.get("ses"), *parts
    return labels(run.entities), tuple(np.sort(run.voxel_sizes).round(2)), round(run.number("EchoTime") or 0, 3)


def distortion(run: Input) -> Hashable:
    """Runs that differ in this are warped differently. Where the polarity is unknown, a dir label may tell."""
    encoding, stated = run.encoding, None if POLARITY in run.assumed else run.encoding.polarity
    return encoding.phase_axis, stated or run.entities.get("dir"), round(encoding.readout_time or 0, 3)


def has_both_contrasts(runs: Sequence[Input]) -> bool:
    return len({bool(is_b0) for run in runs for is_b0 in run.gradients.is_b0}) == 2


def warped_alike(runs: list[Input]) -> list[list[Input]]:
    """Runs of unknown polarity may be opposed for all that is known, so each stands alone if it can."""
    groups = []
    for part in (part for alike in split(runs, distortion) for part in split_by_shim(alike)):
        alone = all(POLARITY in run.assumed and has_both_contrasts([run]) for run in part)
        groups += [[run] for run in part] if alone else [part]
    return groups


def shim(image: Input) -> tuple[float | str, ...]:
    """Empty where the sidecar does not give it."""
    return tuple(text if (number := to_number(text)) is None else number for text in image.labels("ShimSetting"))


def same_shim(first: Input, second: Input) -> bool:
    """As far as is known."""
    return not (shim(first) and shim(second)) or shim(first) == shim(second)


def split_by_shim(runs: list[Input]) -> list[list[Input]]:
    return split(runs, shim) if len({shim(run) for run in runs} - {()}) > 1 else [runs]


def same_session(first: Input, second: Input) -> bool:
    """The scanner is shimmed anew at each visit, so equal shims show that two labels are one visit."""
    labels = {image.entities.get("ses") for image in (first, second)} - {None}
    return len(labels) < 2 or (any(shim(first)) and shim(first) == shim(second))


def name_groups(groups: list[list[Input]]) -> list[Entities]:
    """The entities that each group's runs share; where two groups would then clash, those of their first runs."""
    shared = [shared_entities([run.output_entities for run in runs]) for runs in groups]
    stems = [stem(name) for name in shared]
    return [
        runs[0].output_entities if stems.count(stem(name)) > 1 else name
        for name, runs in zip(shared, groups, strict=True)
    ]
