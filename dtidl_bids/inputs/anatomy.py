"""Choosing a scan's T1w and its user's masks."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dtidl_bids.base.errors import DtidlError
from dtidl_bids.core.frames import voxel_sizes
from dtidl_bids.core.settings import Settings
from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.masks import Mask, find_masks
from dtidl_bids.inputs.names import Name
from dtidl_bids.inputs.series import Input
from dtidl_bids.inputs.volumes import VolumeFile
from dtidl_bids.registration.rigid import Lesion

# A T1w that is thinner is a localiser or a slab.
WHOLE_BRAIN_MM = 100
MIN_SCAN_MM = 30


@dataclass(frozen=True, eq=False)
class Anatomy:
    t1: VolumeFile | None = None
    # Why it was taken, or none was; empty if the subject has none.
    reason: str = ""
    warnings: tuple[str, ...] = ()
    brain: Mask | None = None
    lesions: tuple[Mask, ...] = ()
    # By file name, why a mask cannot serve: those of another frame, and those that were meant to.
    foreign: dict[str, str] = field(default_factory=dict)
    stranded: dict[str, str] = field(default_factory=dict)

    @property
    def masks(self) -> tuple[Mask, ...]:
        return (self.brain, *self.lesions) if self.brain else self.lesions

    @property
    def lack(self) -> str:
        return self.reason or "the subject has no T1w, or none is selected"

    def load_lesions(self) -> list[Lesion]:
        return [Lesion(mask.load(), mask.on_t1w) for mask in self.lesions]


def find_anatomy(dataset: Dataset, paths: Sequence[Path], runs: Sequence[Input], settings: Settings) -> Anatomy:
    """`paths` are the subject's T1w images, of any session."""
    session, t1s, unreadable = runs[0].entities.get("ses"), list[VolumeFile](), list[str]()
    for path in (
        path for path in paths if Name.of(path).entities.get("space") in (None, runs[0].entities.get("space"))
    ):
        try:
            t1s.append(VolumeFile.of(dataset.root, path))
        except DtidlError as error:
            unreadable.append(str(error))
    masks, foreign = find_masks(dataset, settings.derivatives, runs, t1s)
    own = [mask for mask in masks if mask.on_t1w and mask.file.entities.get("ses") in (None, session)]
    t1, reason = _choose(t1s, own, session) if t1s else (None, unreadable[0] if unreadable else "")
    warnings = [f"A T1w cannot be read: {error}." for error in unreadable]
    if paths and settings.anat_modality == "none":
        t1, reason, warnings = None, "--anat-modality none", []
    elif t1 and (extent := float((runs[0].voxel_sizes * runs[0].shape).min())) < MIN_SCAN_MM:
        t1, reason = None, f"a slab of {extent:.0f} mm is too thin to align ({MIN_SCAN_MM} mm)"
    placed = [mask for mask in masks if not mask.on_t1w or t1 in _bearers(mask, t1s)]
    brain = next((mask for mask in placed if not mask.is_lesion), None)
    why = (
        f"it was not drawn on {t1.path.name}"
        if t1
        else f"it lies on a T1w, and none is used ({reason or 'none found'})"
    )
    return Anatomy(
        t1,
        reason,
        (*warnings, *(t1.notes if t1 else ())),
        brain,
        tuple(mask for mask in placed if mask.is_lesion),
        foreign,
        {mask.name: why for mask in own if mask not in placed and (mask.is_lesion or not brain)},
    )


def _bearers(mask: Mask, t1s: Sequence[VolumeFile]) -> Sequence[VolumeFile]:
    """A mask in dwi/ is named after the series, and so says nothing of its T1w but by its grid."""
    if mask.file.path.parent.name == "dwi":
        return [t1 for t1 in t1s if mask.file.on_grid_of(t1)] or t1s
    return mask.drawn_on(t1s)


def _choose(t1s: list[VolumeFile], masks: list[Mask], session: str | None) -> tuple[VolumeFile, str]:
    # The lowest wins, and the first that tells them apart is the reason.
    orders = {
        "the one that the masks were drawn on": lambda t1: -sum(t1 in _bearers(mask, t1s) for mask in masks),
        "the one of this session": lambda t1: t1.entities.get("ses") != session,
        "the one that covers the brain": lambda t1: (voxel_sizes(t1.affine) * t1.shape).min() < WHOLE_BRAIN_MM,
        "the one without contrast agent": lambda t1: "ce" in t1.entities,
        "the finest": lambda t1: round(voxel_sizes(t1.affine).prod(), 2),
        "the first by name": lambda t1: t1s.index(t1),
    }
    left, why = t1s, ""
    for words, order in orders.items():
        best = min(map(order, left))
        if len(kept := [t1 for t1 in left if order(t1) == best]) < len(left):
            left, why = kept, f"; of {len(t1s)}, {words}"
    elsewhere = ", of another session" if left[0].entities.get("ses") not in (None, session) else ""
    return left[0], f"{left[0].path.name}{elsewhere}{why}"
