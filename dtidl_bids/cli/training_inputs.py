"""The datasets and the table that `dtidl train` is given."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

import numpy as np

from dtidl_bids.base.errors import BadFileError, DataError, blaming
from dtidl_bids.base.types import Json
from dtidl_bids.cli.terminal import console
from dtidl_bids.compute.tiling import bounding_box
from dtidl_bids.core.gradients import Gradients, require_directions
from dtidl_bids.core.volume import Volume
from dtidl_bids.inputs import tables
from dtidl_bids.inputs.dataset import Dataset
from dtidl_bids.inputs.discovery import Selection, discover
from dtidl_bids.inputs.images import read_image
from dtidl_bids.inputs.series import Input, describe

# By subject, as dataset/sub-label.
Cohort = dict[str, list[Input]]


@dataclass(frozen=True)
class Split:
    training: Cohort
    validation: Cohort


def dense_scans(datasets: list[Dataset], b0_threshold: float, require: Callable[[Gradients], object]) -> Cohort:
    """`require` raises DataError for a table that will not do; such scans are left out, and named."""
    cohort: Cohort = {}
    for dataset in datasets:
        root = dataset.root
        before = sum(map(len, cohort.values()))
        for subject in discover(dataset, Selection()):
            for path in subject.series:
                run = describe(dataset, path, b0_threshold)
                try:
                    require(run.gradients)
                    cohort.setdefault(f"{root.name}/sub-{subject.label}", []).append(run)
                except DataError as error:
                    console().print(f"left out: {path}: {error}")
        if sum(map(len, cohort.values())) == before:
            raise BadFileError(root, "it holds no dense scan to train on")
    return cohort


def split_subjects(cohort: Cohort, share: float, seed: int) -> Split:
    """All runs of a subject stay on one side, and one subject always trains."""
    count = min(int(np.ceil(share * len(cohort))), len(cohort) - 1)
    held = set(np.random.default_rng(seed).permutation(sorted(cohort))[:count])
    return Split(*({name: runs for name, runs in cohort.items() if (name in held) == side} for side in (False, True)))


def site_table(path: Path, b0_threshold: float) -> Gradients:
    folder, bval, bvec = Dataset(path.parent), path.with_suffix(".bval"), path.with_suffix(".bvec")
    with blaming(bvec):
        return require_directions(tables.read_table(folder, bval, bvec, folder.numbers(bval).size, b0_threshold))


def lesion_shapes(folder: Path | None) -> tuple[Volume, ...]:
    """The masks in a folder and below it, each cut to its lesions."""
    if folder is None:
        return ()
    shapes = []
    for path in sorted([*folder.rglob("*.nii"), *folder.rglob("*.nii.gz")]):
        with blaming(path):
            data, affine = read_image(path)
        mask = data[..., 0] > 0.5
        if data.shape[3] != 1 or not mask.any():
            raise BadFileError(path, "a lesion mask must be 3D, and hold a lesion")
        shapes.append(Volume(mask[bounding_box(mask, 1)].astype(np.uint8), affine))
    if not shapes:
        raise BadFileError(folder, "it holds no NIfTI mask (--lesion-masks)")
    return tuple(shapes)


def credit(dataset: Dataset) -> Json:
    """Derivatives carry the licence of the data that they were made from, where that is at hand."""
    description = dataset.json(dataset.description)
    links = description.get("DatasetLinks")
    source = urlparse(str(links.get("raw") if isinstance(links, dict) else ""))
    if source.scheme == "file" and os.access(raw := Dataset(Path(url2pathname(source.path))).description, os.R_OK):
        description = dataset.json(raw) | description
    return {key: description[key] for key in ("Name", "License", "HowToAcknowledge") if key in description}
