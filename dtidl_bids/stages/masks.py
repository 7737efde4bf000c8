"""The user's brain mask and lesion masks, on the scan's grid."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dtidl_bids.base.errors import BadFileError, DataError, MissingFileError
from dtidl_bids.base.types import Array, Json
from dtidl_bids.core.settings import Settings
from dtidl_bids.derivatives.images import write_volume
from dtidl_bids.derivatives.results import Results
from dtidl_bids.engine.graph import Key, Named
from dtidl_bids.inputs.anatomy import Anatomy
from dtidl_bids.inputs.masks import Mask
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.preproc.mask import brain_mask
from dtidl_bids.qc.metrics import Metrics
from dtidl_bids.registration.rigid import Lesion, lesion_on
from dtidl_bids.reports.blocks import heading, note, picture
from dtidl_bids.reports.mosaic import backdrop, mosaic
from dtidl_bids.stages.anatomy import ALIGNED, Aligned
from dtidl_bids.stages.choice import Choice, Request
from dtidl_bids.stages.graph import Output, ScanGraph, staging_folder
from dtidl_bids.stages.reading import mask_on
from dtidl_bids.stages.series import CORRECTED, Corrected, joined
from dtidl_bids.stages.stage import Stage

# With the brain as this program finds it. Masks of one head differ at their rims, and reach 0.85 or more.
MIN_DICE = 0.75
MIN_LESION_IN_BRAIN = 0.5
METHODS = {"lesion": "Lesions were left out of the cost of registration to other images [brett2001]."}
LESION = Key[Array | None]("lesion")


def prepare(settings: Settings, shared: Named) -> None:
    for folder in settings.derivatives:
        if not folder.is_dir():
            raise MissingFileError(folder, "there is no such folder (--derivatives)")


def choose(request: Request) -> list[Choice]:
    anatomy, choices = request.scan.anatomy, list[Choice]()
    for method, masks in (("brain", anatomy.masks[: bool(anatomy.brain)]), ("lesion", anatomy.lesions)):
        if masks:
            names = ", ".join(f"{mask.name}, on the {'T1w' if mask.on_t1w else 'scan'}" for mask in masks)
            choices.append(Choice(method, names, warnings=tuple(note for mask in masks for note in mask.file.notes)))
    warnings = []
    if request.settings.derivatives and not anatomy.masks:
        others = "".join(f" {name} is passed over: {why}." for name, why in anatomy.foreign.items())
        warnings.append(f"--derivatives holds no mask for this scan.{others}")
    elif lesions := {name: why for name, why in anatomy.foreign.items() if "label-L_" in name or "lesion" in name}:
        warnings += [f"{name} is not used: {why}." for name, why in lesions.items() if not anatomy.lesions]
    doubts = tuple(f"{name} is not used: {why}." for name, why in anatomy.stranded.items())
    return [*choices, Choice("none", warnings=tuple(warnings), doubts=doubts)]


def build(graph: ScanGraph, choice: Choice) -> None:
    scan, anatomy, corrected, aligned = graph.scan, graph.scan.anatomy, joined(graph), graph.get(ALIGNED)
    if choice.method == "lesion":
        graph[LESION] = graph.step("lesion", place_lesions, corrected=corrected, anatomy=anatomy, aligned=aligned)
        graph.output("lesion", write_lesion, scan=scan, corrected=corrected, aligned=aligned, lesion=graph[LESION])
        return
    assert anatomy.brain is not None
    if anatomy.brain.on_t1w:
        assert aligned is not None
        graph[CORRECTED] = graph.step("t1w_mask", remask, corrected=corrected, mask=anatomy.brain, aligned=aligned)
    graph.output("brain_mask", judge_brain, corrected=graph[CORRECTED], name=anatomy.brain.name)


def remask(corrected: Corrected, mask: Mask, aligned: Aligned) -> Corrected:
    if aligned.to_t1w is None:
        raise BadFileError(mask.file.path, f"it lies on the T1w, and {aligned.failure}")
    found = mask_on(mask, corrected.mask.shape, aligned.to_t1w @ corrected.scan.affine)
    return replace(corrected, mask=found & corrected.alignment.in_view)


def judge_brain(corrected: Corrected, name: str) -> Output:
    # That no brain can be found may be why the user brought a mask.
    with suppress(DataError):
        own, given = brain_mask(corrected.scan), corrected.mask
        if (dice := 2 * (own & given).sum() / (own.sum() + given.sum())) < MIN_DICE:
            return Output(doubts=[f"{name} is used, but overlaps little with the brain in the scan (Dice {dice:.2f})."])
    return Output()


def place_lesions(corrected: Corrected, anatomy: Anatomy, aligned: Aligned | None) -> Array | None:
    """None if none has a place, which is not the same as an empty one."""
    to_t1w = aligned.to_t1w if aligned else None
    if to_t1w is None and all(mask.on_t1w for mask in anatomy.lesions):
        return None
    return lesion_on(corrected.mask.shape, corrected.scan.affine, anatomy.load_lesions(), to_t1w)


def write_lesion(scan: ScanFiles, corrected: Corrected, aligned: Aligned | None, lesion: Array | None) -> Output:
    masks, affine, doubts = scan.anatomy.lesions, corrected.scan.affine, list[str]()
    to_t1w, voxel_ml = aligned.to_t1w if aligned else None, abs(np.linalg.det(affine)) / 1000
    placed = [mask for mask in masks if not mask.on_t1w or to_t1w is not None]
    doubts += [f"{mask.name} is not used: its T1w could not be aligned." for mask in masks if mask not in placed]
    for mask in placed:
        drawn = mask.load()
        inside = lesion_on(corrected.mask.shape, affine, [Lesion(drawn, mask.on_t1w)], to_t1w) & corrected.mask
        whole_ml, inside_ml = drawn.data.sum() * drawn.voxel_sizes.prod() / 1000, inside.sum() * voxel_ml
        if inside_ml < MIN_LESION_IN_BRAIN * whole_ml:
            doubts.append(
                f"Of the {whole_ml:.1f} ml in {mask.name}, only {inside_ml:.1f} lie in the scan's brain mask."
            )
    if lesion is None:
        return Output(doubts=doubts)
    about = {"Type": "Lesion", "Sources": [mask.file.source for mask in placed]}
    write_volume(staging_folder(), f"{scan.name}_label-L_mask", lesion, affine, about)
    return Output(doubts=doubts, metrics={"lesion_volume": float(lesion.sum() * voxel_ml)})


def methods(entry: Json, metrics: Metrics) -> str:
    return METHODS.get(entry["Method"], "") if metrics.get("lesion_volume") else ""


def report(results: Results) -> Iterator[Json]:
    if (lesion := results.volume("label-L_mask")) is None:
        return
    (image, scale), lesion = backdrop(results), lesion > 0
    yield heading("Lesion")
    if lesion.any():
        figure = mosaic(image, results.mask, results.voxel_sizes, scale, lesion, through=lesion)
        yield picture(f"{results.record.metrics['lesion_volume']:.1f} ml, which registration left out", figure)
    else:
        yield note("The lesion mask holds no voxel of this scan.")


STAGE = Stage("own masks", choose, build, methods, report, prepare)
