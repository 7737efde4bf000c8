"""BIDS file names: taking them apart, and the inheritance principle."""

from dataclasses import dataclass
from pathlib import Path

from dtidl_bids.base.errors import BadFileError

Entities = dict[str, str]


@dataclass(frozen=True)
class Name:
    """
    >>> Name.of(Path("sub-01_dir-AP_dwi.nii.gz"))
    Name(entities={'sub': '01', 'dir': 'AP'}, suffix='dwi', extension='.nii.gz')
    """

    entities: Entities
    suffix: str
    extension: str

    @classmethod
    def of(cls, path: Path) -> "Name":
        *pairs, last = path.name.split("_")
        suffix, dot, extension = last.partition(".")
        return cls({key: value for key, _, value in (pair.partition("-") for pair in pairs)}, suffix, dot + extension)


def stem(entities: Entities) -> str:
    return "_".join(f"{key}-{value}" for key, value in entities.items())


def shared_entities(all_entities: list[Entities]) -> Entities:
    first = all_entities[0]
    return {key: value for key, value in first.items() if all(other.get(key) == value for other in all_entities)}


def inherited(root: Path, image: Path, extension: str) -> list[Path]:
    """The files that apply to an image, from the most general to the most specific."""
    wanted, found = Name.of(image), []
    for folder in reversed(image.relative_to(root).parents):
        here = [
            (len(name.entities), path)
            for path in (root / folder).glob(f"*{wanted.suffix}{extension}")
            if (name := Name.of(path)).suffix == wanted.suffix and name.entities.items() <= wanted.entities.items()
        ]
        here.sort()
        if len(here) > 1 and here[-1][0] == here[-2][0]:
            raise BadFileError(image, f"both {here[-2][1].name} and {here[-1][1].name} apply to it; keep one")
        found += [path for _, path in here]
    return found
