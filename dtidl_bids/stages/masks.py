"""The user's brain mask and lesion masks, on the scan's grid."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine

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
from dtidl_bids.reports.blocks import heading, note, picture
from dtidl_bids.reports.mosaic import backdrop, mosaic
from dtidl_bids.stages.anatomy import ALIGNED, other_frames
from dtidl_bids.stages.choice import Choice, Request
from dtidl_bids.stages.graph import Output, ScanGraph, staging_folder
from dtidl_bids.stages.mask_frames import Aligned, Frames
from dtidl_bids.stages.reading import mask_on
from dtidl_bids.stages.series import CORRECTED, Corrected, joined
from dtidl_bids.stages.stage import Stage

# With the brain as this program finds it. Masks of one head differ at their rims, and reach 0.85 or more.
MIN_DICE = 0.75
MIN_LESION_IN_BRAIN = 0.5
# Of the brain. A whole hemisphere is half, so more than this is a brain mask, or a lesion mask inverted.
MAX_LESION_SHARE = 0.7
# A voxel or so. One image's alignment to a distorted scan is repeatable to about half of that.
MAX_APART_MM = 3.0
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
            names = ", ".join(f"{mask.name}, on {mask.place}" for mask in masks)
            choices.append(Choice(method, names, warnings=tuple(note for mask in masks for note in mask.file.notes)))
    warnings = list(anatomy.mask_warnings)
    if request.settings.derivatives and not (anatomy.masks or anatomy.mask_doubts or warnings):
        others = "".join(f" {name} is passed over: {why}." for name, why in anatomy.foreign.items())
        warnings.append(f"--derivatives holds no mask for this scan.{others}")
    elif lesions := {name: why for name, why in anatomy.foreign.items() if "label-L_" in name or "lesion" in name}:
        warnings += [f"{name} is not used: {why}." for name, why in lesions.items() if not anatomy.lesions]
    return [*choices, Choice("none", warnings=tuple(warnings), doubts=anatomy.mask_doubts)]


def build(graph: ScanGraph, choice: Choice) -> None:
    scan, corrected = graph.scan, joined(graph)
    anatomy = scan.anatomy
    frames = graph.step("frames", all_frames, anatomy=anatomy, t1w=graph.get(ALIGNED), others=other_frames(graph))
    if choice.method == "lesion":
        graph[LESION] = graph.step("lesion", place_lesions, corrected=corrected, masks=anatomy.lesions, frames=frames)
        graph.output("lesion", write_lesion, scan=scan, corrected=corrected, frames=frames, lesion=graph[LESION])
        return
    assert anatomy.brain is not None
    if not anatomy.brain.on_scan:
        graph[CORRECTED] = graph.step("t1w_mask", remask, corrected=corrected, mask=anatomy.brain, frames=frames)
    graph.output("brain_mask", judge_brain, corrected=graph[CORRECTED], mask=anatomy.brain, frames=frames)


def all_frames(anatomy: Anatomy, t1w: Aligned | None, others: Frames) -> Frames:
    return others | ({anatomy.t1.path: t1w} if anatomy.t1 and t1w else {})


def _aligned(mask: Mask, frames: Frames) -> Aligned:
    return Aligned(np.eye(4)) if mask.on_scan else frames[mask.frame.images[0].path]


def remask(corrected: Corrected, mask: Mask, frames: Frames) -> Corrected:
    aligned = _aligned(mask, frames)
    if aligned.to_t1w is None:
        raise BadFileError(mask.file.path, f"it lies on {mask.place}, and {aligned.failure}")
    found = mask_on(mask, corrected.mask.shape, aligned.to_t1w @ corrected.scan.affine)
    return replace(corrected, mask=found & corrected.alignment.in_view)


def judge_brain(corrected: Corrected, mask: Mask, frames: Frames) -> Output:
    doubts = _frame_doubts(mask, frames)
    # That no brain can be found may be why the user brought a mask.
    with suppress(DataError):
        own, given = brain_mask(corrected.scan), corrected.mask
        if (dice := 2 * (own & given).sum() / (own.sum() + given.sum())) < MIN_DICE:
            doubts.append(f"{mask.name} is used, but overlaps little with the brain in the scan (Dice {dice:.2f}).")
    return Output(_value_warnings(mask), doubts)


def _value_warnings(mask: Mask) -> list[str]:
    return [f"{mask.name} {note}."] if (note := mask.read().note) else []


def _frame_doubts(mask: Mask, frames: Frames) -> list[str]:
    """Where several images have the mask's grid, whether it matters which it was drawn on."""
    if len(mask.frame.images) < 2 or (taken := _aligned(mask, frames).to_t1w) is None:
        return []
    drawn, doubts = mask.load(), []
    points = apply_affine(drawn.affine, np.argwhere(drawn.data))
    for image in mask.frame.images[1:] if len(points) else ():
        if (other := frames[image.path].to_t1w) is None:
            continue
        apart_mm = np.linalg.norm(apply_affine(other @ np.linalg.inv(taken), points) - points, axis=1).mean()
        if apart_mm > MAX_APART_MM:
            doubts.append(
                f"{mask.name} is taken to be drawn on {mask.place}, but has the grid of {image.path.name} too, "
                f"which would put it {apart_mm:.0f} mm away. Name the right one under Sources in its sidecar."
            )
    return doubts


def _on_scan(mask: Mask, corrected: Corrected, frames: Frames) -> Array | None:
    if (to_image := _aligned(mask, frames).to_t1w) is None:
        return None
    placed = mask.load().on_grid(corrected.mask.shape, to_image @ corrected.scan.affine) >= 0.5
    if (share := placed[corrected.mask].mean()) > MAX_LESION_SHARE:
        cause = f"it covers {share:.0%} of the brain, and so is no lesion mask: it must be 1 in the lesion, 0 elsewhere"
        raise BadFileError(mask.file.path, cause)
    return placed


def place_lesions(corrected: Corrected, masks: tuple[Mask, ...], frames: Frames) -> Array | None:
    """None if none has a place, which is not the same as an empty one."""
    placed = [voxels for mask in masks if (voxels := _on_scan(mask, corrected, frames)) is not None]
    return np.any(placed, axis=0) if placed else None


def write_lesion(scan: ScanFiles, corrected: Corrected, frames: Frames, lesion: Array | None) -> Output:
    affine = corrected.scan.affine
    voxel_ml = abs(np.linalg.det(affine)) / 1000
    warnings, doubts, used = list[str](), list[str](), list[str]()
    for mask in scan.anatomy.lesions:
        if (placed := _on_scan(mask, corrected, frames)) is None:
            doubts.append(f"{mask.name} is not used: {_aligned(mask, frames).failure}.")
            continue
        used += [mask.file.source, *(image.source for image in mask.frame.images[:1])]
        warnings += _value_warnings(mask)
        doubts += _frame_doubts(mask, frames)
        drawn = mask.load()
        whole_ml = drawn.data.sum() * drawn.voxel_sizes.prod() / 1000
        inside_ml = placed[corrected.mask].sum() * voxel_ml
        if inside_ml < MIN_LESION_IN_BRAIN * whole_ml:
            doubts.append(
                f"Of the {whole_ml:.1f} ml in {mask.name}, only {inside_ml:.1f} lie in the scan's brain mask."
            )
    if lesion is None:
        return Output(doubts=doubts)
    about = {"Type": "Lesion", "Sources": list(dict.fromkeys(used))}
    write_volume(staging_folder(), f"{scan.name}_label-L_mask", lesion, affine, about)
    return Output(warnings, doubts, {"lesion_volume": float(lesion.sum() * voxel_ml)})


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
