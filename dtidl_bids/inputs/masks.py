"""Finding users' brain masks and lesion masks."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dtidl_bids.base.errors import blaming
from dtidl_bids.core.volume import Volume
from dtidl_bids.inputs import provenance
from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.mask_frames import OF_THE_MASK, TEMPLATE, Frame, anatomical_images, find_frame
from dtidl_bids.inputs.mask_values import Marked, marked
from dtidl_bids.inputs.names import Entities, Name
from dtidl_bids.inputs.series import Input
from dtidl_bids.inputs.volumes import VolumeFile, images_in

NO_FRAME = (
    "the image that it was drawn on cannot be found, and no other can place it. "
    "Put that image beside it, or name it under Sources in its sidecar"
)


@dataclass(frozen=True, eq=False)
class Mask:
    file: VolumeFile
    is_lesion: bool
    frame: Frame
    # Whether the image that it was drawn on is the scan's T1w.
    on_t1w: bool = False

    @property
    def name(self) -> str:
        return self.file.path.name

    @property
    def on_scan(self) -> bool:
        return not self.frame.images

    @property
    def place(self) -> str:
        return "the scan" if self.on_scan else "the T1w" if self.on_t1w else self.frame.images[0].path.name

    def read(self) -> Marked:
        with blaming(self.file.path):
            return marked(self.file.load().data)

    def load(self) -> Volume:
        return Volume(self.read().voxels, self.file.affine)


@dataclass(frozen=True)
class Found:
    """A subject's masks, as one scan sees them."""

    # Those that may serve it, the likeliest first.
    masks: list[Mask] = field(default_factory=list)
    # Why others cannot: those that have no place, and by file name those that are not meant for it.
    unplaced: dict[Path, str] = field(default_factory=dict)
    foreign: dict[str, str] = field(default_factory=dict)


def find_masks(dataset: Dataset, folders: Sequence[Path], runs: Sequence[Input]) -> Found:
    subject, found = f"sub-{runs[0].entities['sub']}", Found()
    paths = _paths(dataset, folders, runs, found)
    images = anatomical_images(dataset, folders, subject) if paths else []
    for path in paths:
        entities = Name.of(path).entities
        space = entities.get("space", "")
        if path.parent.name == "dwi" and not any(_names(path, run.entities) for run in runs):
            if is_lesion(path):
                _add_of_other_scan(dataset, path, runs, images, found)
        elif not is_lesion(path) and entities.get("desc") != "brain":
            found.foreign[path.name] = "its name has neither desc-brain nor label-L"
        elif TEMPLATE.match(space) and space != runs[0].entities.get("space"):
            found.foreign[path.name] = f"it lies in the space {space}, and not in that of the scan or the T1w"
        elif frame := find_frame(dataset, file := VolumeFile.of(dataset.root, path), runs, images):
            found.masks.append(Mask(file, is_lesion(path), frame))
        else:
            found.unplaced[path] = NO_FRAME
    return found


def _add_of_other_scan(
    dataset: Dataset, path: Path, runs: Sequence[Input], images: list[VolumeFile], found: Found
) -> None:
    """A lesion that is named after another series is this head's all the same."""
    file = VolumeFile.of(dataset.root, path)
    frame = find_frame(dataset, file, runs, images)
    if frame and frame.images:
        found.masks.append(Mask(file, True, frame))
    else:
        found.unplaced[path] = "it was drawn on another diffusion scan. One drawn on a T1w or FLAIR serves them all"


def _paths(dataset: Dataset, folders: Sequence[Path], runs: Sequence[Input], found: Found) -> list[Path]:
    subject, paths = f"sub-{runs[0].entities['sub']}", []
    for folder in folders:
        here = [path for kind in ("dwi", "anat") for path in _masks_in(folder / subject, kind)]
        if folder != dataset.root and provenance.is_qsipreps(dataset, folder):
            found.foreign.update(
                {path.name: "it lies in QSIPrep's ACPC frame, and the input does not" for path in here}
            )
        else:
            paths += sorted(here, key=lambda path: (path.parent.name != "dwi", not _names(path, runs[0].entities)))
    if runs[0].corrected_by:
        paths += images_in(dataset.root / subject, "dwi", "desc-brain_mask")
    paths += [path for path in images_in(dataset.root / subject, "anat", "roi") if is_lesion(path)]
    return list(dict.fromkeys(paths))


def _masks_in(subject: Path, kind: str) -> list[Path]:
    return images_in(subject, kind, "mask") + images_in(subject, kind, "roi")


def is_lesion(path: Path) -> bool:
    entities = Name.of(path).entities
    return entities.get("label") == "L" or "lesion" in (entities.get("label", "") + entities.get("desc", "")).lower()


def _names(mask: Path, image: Entities) -> bool:
    labels = Name.of(mask).entities.items()
    return all(image.get(key) == value for key, value in labels if value and key not in OF_THE_MASK)
