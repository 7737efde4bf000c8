"""Choosing a scan's T1w and its user's masks."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from dtidl_bids.base.errors import DtidlError
from dtidl_bids.core.frames import voxel_sizes
from dtidl_bids.core.settings import Settings
from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.lesions import choose_lesions, session_of
from dtidl_bids.inputs.masks import Found, Mask, find_masks, is_lesion
from dtidl_bids.inputs.names import Name
from dtidl_bids.inputs.series import Input
from dtidl_bids.inputs.volumes import VolumeFile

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
    # By file name, why a mask that is not meant for this scan cannot serve.
    foreign: dict[str, str] = field(default_factory=dict)
    # What the user should know of the masks, and what calls for a look.
    mask_warnings: tuple[str, ...] = ()
    mask_doubts: tuple[str, ...] = ()

    @property
    def masks(self) -> tuple[Mask, ...]:
        return (self.brain, *self.lesions) if self.brain else self.lesions

    @property
    def lack(self) -> str:
        return self.reason or "the subject has no T1w, or none is selected"

    @property
    def other_images(self) -> list[VolumeFile]:
        """Those beside the T1w that a mask was, or may have been, drawn on."""
        images = {image.path: image for mask in self.masks for image in mask.frame.images}
        return [image for path, image in images.items() if not self.t1 or path != self.t1.path]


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
    found = find_masks(dataset, settings.derivatives, runs)
    own = [mask for mask in found.masks if session_of(mask.file.path) in (None, session)]
    t1, reason = _choose(t1s, own, session) if t1s else (None, unreadable[0] if unreadable else "")
    warnings = [f"A T1w cannot be read: {error}." for error in unreadable]
    # Why no anatomical image can be aligned.
    obstacle = ""
    if settings.anat_modality == "none":
        obstacle, warnings = "--anat-modality none", []
    elif (extent := float((runs[0].voxel_sizes * runs[0].shape).min())) < MIN_SCAN_MM:
        obstacle = f"a slab of {extent:.0f} mm is too thin to align ({MIN_SCAN_MM} mm)"
    if obstacle and paths:
        t1, reason = None, obstacle
    anatomy = Anatomy(t1, reason, (*warnings, *(t1.notes if t1 else ())), foreign=found.foreign)
    return _with_masks(anatomy, found, session, obstacle)


def _with_masks(anatomy: Anatomy, found: Found, session: str | None, obstacle: str) -> Anatomy:
    placed, unplaced = list[Mask](), dict(found.unplaced)
    for mask in found.masks:
        if mask.on_scan or not obstacle:
            placed.append(_preferring(anatomy.t1, mask))
        else:
            unplaced[mask.file.path] = f"it lies on {mask.place}, which is not aligned ({obstacle})"

    def is_own(path: Path) -> bool:
        return session_of(path) in (None, session)

    # Another visit's brain mask serves only with that visit's T1w, and after any of this visit's.
    brains = [mask for mask in placed if not mask.is_lesion and (is_own(mask.file.path) or mask.on_t1w)]
    brain = min(brains, key=lambda mask: not is_own(mask.file.path), default=None)
    lesions, warnings, doubts = choose_lesions([mask for mask in placed if mask.is_lesion], unplaced, session)
    for path, why in unplaced.items():
        if is_own(path) and not is_lesion(path) and not brain:
            doubts.append(f"{path.name} is not used: {why}.")
    anatomy = replace(anatomy, brain=brain, lesions=tuple(lesions))
    doubts += [mask.frame.doubt for mask in anatomy.masks if mask.frame.doubt]
    return replace(anatomy, mask_warnings=tuple(warnings), mask_doubts=tuple(doubts))


def _preferring(t1: VolumeFile | None, mask: Mask) -> Mask:
    """With the scan's T1w as its first image, if that is among those it may have been drawn on."""
    others = tuple(image for image in mask.frame.images if not t1 or image.path != t1.path)
    if t1 is None or len(others) == len(mask.frame.images):
        return mask
    return replace(mask, frame=replace(mask.frame, images=(t1, *others)), on_t1w=True)


def _choose(t1s: list[VolumeFile], masks: list[Mask], session: str | None) -> tuple[VolumeFile, str]:
    # The lowest wins, and the first that tells them apart is the reason.
    orders = {
        "the one that the masks were drawn on": lambda t1: -sum(_preferring(t1, mask).on_t1w for mask in masks),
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
