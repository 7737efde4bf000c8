"""An input that is one 3D image, such as a T1w or a mask."""

from dataclasses import dataclass
from pathlib import Path

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.base.types import Array
from dtidl_bids.core.frames import Reorientation, same_grid
from dtidl_bids.core.volume import Volume
from dtidl_bids.inputs.images import read_header, read_image
from dtidl_bids.inputs.names import Entities, Name
from dtidl_bids.inputs.series import Input


@dataclass(frozen=True, eq=False)
class VolumeFile:
    """Its grid is the one that it has once it is stored LAS. `source` is how sidecars cite it."""

    path: Path
    source: str
    shape: tuple[int, ...]
    affine: Array
    notes: tuple[str, ...]

    @classmethod
    def of(cls, root: Path, path: Path) -> "VolumeFile":
        header = read_header(path)
        if header.volumes != 1:
            raise BadFileError(path, f"it has {header.volumes} volumes, and must have one")
        turn, geometry = Reorientation.to_las(header.affine), header.geometry
        return cls(
            path,
            f"bids:raw:{path.relative_to(root).as_posix()}" if path.is_relative_to(root) else path.as_uri(),
            turn.shape(header.shape),
            turn.affine(header.affine, header.shape),
            tuple(f"In {path.name}, {note}." for note in geometry.notes + geometry.doubts),
        )

    @property
    def entities(self) -> Entities:
        return Name.of(self.path).entities

    def on_grid_of(self, other: "VolumeFile | Input") -> bool:
        return same_grid(self.shape, self.affine, other.shape, other.affine)

    def load(self) -> Volume:
        data, affine = read_image(self.path)
        return Volume(data[..., 0], affine)


def images_in(subject: Path, folder: str, suffix: str) -> list[Path]:
    """In a subject's folder of that name, and in those of its sessions."""
    patterns = [f"{above}{folder}/sub-*_{suffix}.nii{end}" for above in ("", "ses-*/") for end in ("", ".gz")]
    return sorted(path for pattern in patterns for path in subject.glob(pattern))
