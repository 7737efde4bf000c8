"""Finding users' brain masks and lesion masks."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dtidl_bids.core.volume import Volume
from dtidl_bids.inputs import provenance
from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.names import Entities, Name
from dtidl_bids.inputs.series import Input
from dtidl_bids.inputs.volumes import VolumeFile, images_in

OWN_SPACES = (None, "orig", "native", "individual", "scanner", "dwi", "dwiref", "anat", "T1w")
# These describe a mask, and not the image that it was drawn on. QSIPrep's lesion files have a bare T1w in their names.
OF_THE_MASK = ("space", "res", "desc", "label", "T1w")


@dataclass(frozen=True, eq=False)
class Mask:
    file: VolumeFile
    is_lesion: bool
    on_t1w: bool

    @property
    def name(self) -> str:
        return self.file.path.name

    def load(self) -> Volume:
        image = self.file.load()
        return Volume(image.data > 0.5, image.affine)

    def drawn_on(self, t1s: Sequence[VolumeFile]) -> list[VolumeFile]:
        """Those that its name allows, and of these the ones with its grid, if any has it."""
        named = [t1 for t1 in t1s if _names(self.file.path, t1.entities)]
        return [t1 for t1 in named if self.file.on_grid_of(t1)] or named


def find_masks(
    dataset: Dataset, folders: Sequence[Path], runs: Sequence[Input], t1s: Sequence[VolumeFile]
) -> tuple[list[Mask], dict[str, str]]:
    """Those that may serve these runs, the likeliest first; and by file name, why others cannot."""
    subject, masks, unused = f"sub-{runs[0].entities['sub']}", list[Mask](), dict[str, str]()
    paths = []
    for folder in folders:
        found = [path for kind in ("dwi", "anat") for path in _masks_in(folder / subject, kind)]
        if folder != dataset.root and provenance.is_qsipreps(dataset, folder):
            unused |= {path.name: "it lies in QSIPrep's ACPC frame, and the input does not" for path in found}
        else:
            paths += sorted(found, key=lambda path: (path.parent.name != "dwi", not _names(path, runs[0].entities)))
    if runs[0].corrected_by:
        paths += images_in(dataset.root / subject, "dwi", "desc-brain_mask")
    paths += [path for path in images_in(dataset.root / subject, "anat", "roi") if _is_lesion(path)]
    for path in dict.fromkeys(paths):
        space, of_series = Name.of(path).entities.get("space"), path.parent.name == "dwi"
        if of_series and not any(_names(path, run.entities) for run in runs):
            continue
        if not _is_lesion(path) and Name.of(path).entities.get("desc") != "brain":
            unused[path.name] = "its name has neither desc-brain nor label-L"
        elif space not in (*OWN_SPACES, runs[0].entities.get("space")):
            unused[path.name] = f"it lies in the space {space}, and not in that of the scan or the T1w"
        else:
            file = VolumeFile.of(dataset.root, path)
            masks.append(Mask(file, _is_lesion(path), _on_t1w(file, runs, t1s)))
    return masks, unused


def _masks_in(subject: Path, kind: str) -> list[Path]:
    return images_in(subject, kind, "mask") + images_in(subject, kind, "roi")


def _is_lesion(path: Path) -> bool:
    entities = Name.of(path).entities
    return entities.get("label") == "L" or "lesion" in (entities.get("label", "") + entities.get("desc", "")).lower()


def _names(mask: Path, image: Entities) -> bool:
    return all(image.get(key) == value for key, value in Name.of(mask).entities.items() if key not in OF_THE_MASK)


def _on_t1w(file: VolumeFile, runs: Sequence[Input], t1s: Sequence[VolumeFile]) -> bool:
    """By its grid, or else by its name and folder."""
    if any(file.on_grid_of(run) for run in runs):
        return False
    named = file.entities.get("space") in {"T1w", "anat"} - {runs[0].entities.get("space")}
    return named or file.path.parent.name == "anat" or any(file.on_grid_of(t1) for t1 in t1s)
