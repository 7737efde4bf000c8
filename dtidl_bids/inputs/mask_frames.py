"""Finding the image that a mask was drawn on. The head lay elsewhere in each, so only that one can place the mask."""

import itertools
import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote, urlsplit

import numpy as np
from nibabel.affines import apply_affine

from dtidl_bids.base.errors import DtidlError
from dtidl_bids.base.types import Json
from dtidl_bids.core.frames import array_to_scanner
from dtidl_bids.inputs import provenance
from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.names import Name
from dtidl_bids.inputs.series import Input
from dtidl_bids.inputs.volumes import VolumeFile, images_in

# No rigid alignment takes these to a head. The beginnings of BIDS's and TemplateFlow's names.
TEMPLATE = re.compile(r"MNI|ICBM|IXI|Talairach|OASIS|NKI|UNC|dhcp|fsaverage|fsLR|FMRIB|SRI|tpl", re.I)
NOT_ANATOMY = ("mask", "roi", "dseg", "probseg", "defacemask", "xfm")
REFERENCE_KEY = "SpatialReference"
SOURCE_KEYS = ("Sources", "RawSources")
SCAN_SPACES = ("dwi", "dwiref")
T1W_SPACES = ("T1w", "anat")
# These describe a mask, and not the image that it was drawn on.
OF_THE_MASK = ("space", "res", "desc", "label", "mod")
# In voxels. Editors save a header at lower precision, or rebuild it from the qform.
GRID_TOLERANCE = 0.1
# Of images that fit alike, so many are aligned and held against each other.
MAX_ALIKE = 3


@dataclass(frozen=True, eq=False)
class Frame:
    """`images` are those that it may have been drawn on, the likeliest first; none if it lies on the scan."""

    images: tuple[VolumeFile, ...] = ()
    # What is taken on trust, where no grid bears the frame out.
    doubt: str = ""


def anatomical_images(dataset: Dataset, folders: Sequence[Path], subject: str) -> list[VolumeFile]:
    """The subject's, of any session: in the input, in these folders, and in the datasets that they were made from."""
    roots = [dataset.root, *folders]
    roots += [source for root in roots for source in _made_from(dataset, root)]
    paths = [path for root in dict.fromkeys(roots) for path in images_in(root / subject, "anat", "*")]
    return _readable(dataset, (path for path in paths if Name.of(path).suffix not in NOT_ANATOMY))


def find_frame(dataset: Dataset, mask: VolumeFile, runs: Sequence[Input], images: Sequence[VolumeFile]) -> Frame | None:
    """By its grid, and else by its sidecar or name. None if nothing says."""
    sidecar = _sidecar(dataset, mask.path)
    reference = _cited(dataset, mask.path, sidecar, REFERENCE_KEY)
    cited = reference or _cited(dataset, mask.path, sidecar, *SOURCE_KEYS)
    known = {image.path.resolve() for image in images}
    images = [*images, *_readable(dataset, (path for path in cited if path not in known and _is_anatomy(path)))]
    own_session = mask.entities.get("ses") in (None, runs[0].entities.get("ses"))
    scans = runs if own_session else ()

    for fits in (_same_voxels, _cut_or_resampled):
        found = [image for image in images if fits(mask, image)]
        if any(fits(mask, run) for run in scans) and not any(image.path.resolve() in cited for image in found):
            return Frame()
        if found:
            return Frame(_likeliest(mask, found, cited))

    space = mask.entities.get("space")
    # Before 0.24, QSIPrep called its own frame T1w too.
    stated = space in (*SCAN_SPACES, runs[0].entities.get("space")) and space not in (None, *T1W_SPACES)
    if scans and (stated or any(run.path.resolve() in reference for run in runs)):
        return Frame()
    named = [image for image in images if image.path.resolve() in cited]
    # A name is the weakest witness. It yields to a sidecar, and does not tell a raw T1w from a pipeline's.
    processed = runs[0].corrected_by or "space" in runs[0].entities
    if not processed and not any(sidecar.get(key) for key in (REFERENCE_KEY, *SOURCE_KEYS)):
        named = [image for image in images if _names_kind(mask, image) and _agreement(mask, image) == 1]
    if not named:
        return None
    taken = _likeliest(mask, named, cited)
    witness = "sidecar" if cited else "name"
    doubt = f"{mask.path.name} is on no image's grid. By its {witness}, it is placed as {taken[0].path.name} is."
    return Frame(taken, "" if reference else doubt)


def _readable(dataset: Dataset, paths: Iterable[Path]) -> list[VolumeFile]:
    images = []
    for path in paths:
        entities = Name.of(path).entities
        if entities.get("part", "mag") == "mag" and not TEMPLATE.match(entities.get("space", "")):
            with suppress(DtidlError):
                images.append(VolumeFile.of(dataset.root, path))
    return images


def _is_anatomy(path: Path) -> bool:
    return Name.of(path).suffix not in (*NOT_ANATOMY, "dwi")


def _made_from(dataset: Dataset, root: Path) -> list[Path]:
    """The datasets that it links to, and the one under whose derivatives/ it lies."""
    above = [folder.parent for folder in root.parents[:2] if folder.name == "derivatives"]
    return [folder for folder in (*_links(dataset, root).values(), *above) if os.access(folder, os.R_OK | os.X_OK)]


def _links(dataset: Dataset, root: Path) -> dict[str, Path]:
    links = provenance.description(dataset, root).get("DatasetLinks")
    paths = {name: _local(str(uri)) for name, uri in links.items()} if isinstance(links, dict) else {}
    return {name: root / path for name, path in paths.items() if path}


def _local(uri: str) -> str:
    """The path in a URI; empty if it is not on this machine."""
    with suppress(ValueError):
        parts = urlsplit(uri)
        return {"": uri, "file": unquote(parts.path)}.get(parts.scheme, "")
    return ""


def _sidecar(dataset: Dataset, mask: Path) -> Json:
    with suppress(DtidlError):
        return dataset.json(mask.with_name(mask.name.partition(".")[0] + ".json"))
    return {}


def _cited(dataset: Dataset, mask: Path, sidecar: Json, *keys: str) -> list[Path]:
    """The files that these keys name, as BIDS URIs or as paths, as far as they are here."""
    own_root = next(folder.parent for folder in mask.parents if folder.name.startswith("sub-"))
    entries = [sidecar.get(key) or [] for key in keys]
    found = []
    for entry in itertools.chain(*(entry if isinstance(entry, list) else [entry] for entry in entries)):
        if uri := re.fullmatch(r"bids:([^:]*):/?(.*)", str(entry)):
            linked = _links(dataset, own_root).get(uri[1], dataset.root) if uri[1] else own_root
            places = [linked / uri[2], dataset.root / uri[2]]
        else:
            places = [root / _local(str(entry)) for root in (own_root, dataset.root, mask.parent, mask.parents[1])]
        found += [path.resolve() for path in places if ".nii" in path.suffixes and os.access(path, os.R_OK)][:1]
    return found


def _corners(mask: VolumeFile, image: VolumeFile | Input, margin: float = 0.0) -> np.ndarray:
    """The mask's eight outermost voxels, or its outer corners, in the image's voxels. Both are stored LAS."""
    corners = list(itertools.product(*((-margin, length - 1 + margin) for length in mask.shape[:3])))
    return apply_affine(np.linalg.solve(image.affine, mask.affine), corners)


def _same_voxels(mask: VolumeFile, image: VolumeFile | Input) -> bool:
    same_shape = mask.shape[:3] == image.shape[:3]
    return same_shape and np.allclose(_corners(mask, image), _corners(mask, mask), atol=GRID_TOLERANCE)


def _cut_or_resampled(mask: VolumeFile, image: VolumeFile | Input) -> bool:
    """A box of the image's own voxels, or its whole field of view in voxels of another size."""
    if not np.allclose(array_to_scanner(mask.affine), array_to_scanner(image.affine), atol=1e-3):
        return False
    shape, corners = np.array(image.shape[:3]), _corners(mask, image)
    start = corners[0].round()
    on_lattice = np.allclose(corners, start + _corners(mask, mask), atol=GRID_TOLERANCE)
    if on_lattice and (start >= 0).all() and (start + mask.shape[:3] <= shape).all():
        return True
    edges = _corners(mask, image, margin=0.5)[[0, -1]] + 0.5
    steps = np.ptp(edges, axis=0) / mask.shape[:3]
    # Resampling tools keep the centre or the first voxel, which leaves the edges within a voxel.
    same_view = (np.abs(edges - [0 * shape, shape]) <= np.maximum(steps, 1)).all()
    return bool(same_view and not np.allclose(steps, 1, atol=1e-3))


def _names_kind(mask: VolumeFile, image: VolumeFile) -> bool:
    """As in space-FLAIR, or in the bare T1w of QSIPrep's lesion files."""
    suffix, entities = Name.of(image.path).suffix, mask.entities
    kinds = {entities.get("space"), entities.get("mod"), *(key for key, value in entities.items() if not value)}
    return suffix in kinds or (suffix == "T1w" and "anat" in kinds)


def _agreement(mask: VolumeFile, image: VolumeFile) -> float:
    """The share of the labels in the mask's name that the image has too."""
    labels = {key: value for key, value in mask.entities.items() if value and key not in OF_THE_MASK}
    return float(np.mean([image.entities.get(key) == value for key, value in labels.items()]))


def _likeliest(mask: VolumeFile, images: list[VolumeFile], cited: list[Path]) -> tuple[VolumeFile, ...]:
    def evidence(image: VolumeFile) -> tuple[float, ...]:
        same_session = image.entities.get("ses") == mask.entities.get("ses")
        return image.path.resolve() in cited, same_session, _names_kind(mask, image), _agreement(mask, image)

    best = max(map(evidence, images))
    alike = [image for image in images if evidence(image) == best]
    return tuple(sorted(alike, key=lambda image: Name.of(image.path).suffix != "T1w")[:MAX_ALIKE])
