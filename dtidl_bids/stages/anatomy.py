"""Aligning the subject's T1w to the corrected scan."""

from collections.abc import Iterator

import torch

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.base.types import Json
from dtidl_bids.core.settings import T1W
from dtidl_bids.derivatives.images import write_volume
from dtidl_bids.derivatives.results import Results
from dtidl_bids.derivatives.sidecars import sources
from dtidl_bids.derivatives.transforms import write_rigid
from dtidl_bids.engine.graph import Key
from dtidl_bids.inputs.anatomy import Anatomy
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.registration import rigid
from dtidl_bids.registration.contrast import Diffusion
from dtidl_bids.registration.t1_brain import white_matter
from dtidl_bids.reports.blocks import heading, note, picture
from dtidl_bids.reports.mosaic import backdrop, mosaic
from dtidl_bids.stages.choice import Choice, Request
from dtidl_bids.stages.graph import Output, ScanGraph, staging_folder
from dtidl_bids.stages.mask_frames import Aligned, Frames, align_image, align_others, load_lesions
from dtidl_bids.stages.series import Corrected, joined
from dtidl_bids.stages.stage import Stage

NAME = "T1w alignment"
METHODS = {"rigid": "The T1-weighted image was aligned rigidly to the diffusion scan."}


ALIGNED = Key[Aligned]("aligned")


def choose(request: Request) -> list[Choice]:
    settings, anatomy = request.settings, request.scan.anatomy
    asked = {"--anat-modality": settings.anat_modality == T1W, "--output-spaces": T1W in settings.output_spaces}
    option = next(filter(asked.get, asked), None)
    if anatomy.t1:
        return [Choice("rigid", anatomy.reason, T1W if option else "auto", anatomy.warnings)]
    if option:
        raise BadFileError(request.scan.runs[0].path, f"{option} {T1W} cannot be served: {anatomy.lack}")
    return [Choice("none", anatomy.reason, settings.anat_modality, anatomy.warnings)]


def build(graph: ScanGraph, choice: Choice) -> None:
    scan, corrected = graph.scan, joined(graph)
    frames = other_frames(graph)
    graph[ALIGNED] = graph.step(
        "align_t1w", align, corrected=corrected, anatomy=scan.anatomy, frames=frames, device=graph.device
    )
    graph.revise(graph.output("t1w", write, scan=scan, choice=choice, corrected=corrected, aligned=graph[ALIGNED]))


def other_frames(graph: ScanGraph) -> Frames:
    """Where the images lie that masks were drawn on, but for the T1w."""
    anatomy, corrected = graph.scan.anatomy, joined(graph)
    if not anatomy.other_images:
        return {}
    return graph.step(
        "align_drawn_on", align_others, series=corrected.scan, mask=corrected.mask, anatomy=anatomy, device=graph.device
    )


def align(corrected: Corrected, anatomy: Anatomy, frames: Frames, device: torch.device) -> Aligned:
    """A bad T1w is no reason to withhold the scan's own maps."""
    assert anatomy.t1 is not None
    return align_image(Diffusion.of(corrected.scan, corrected.mask, device), anatomy.t1, load_lesions(anatomy, frames))


def write(scan: ScanFiles, choice: Choice, corrected: Corrected, aligned: Aligned) -> Output:
    t1, measured = scan.anatomy.t1, {"anat_correlation": aligned.correlation}
    assert t1 is not None
    if aligned.to_t1w is None:
        said, entry = (
            [f"{aligned.failure}. Nothing is written in its space."],
            Choice("none", aligned.failure, choice.requested),
        )
        doubts, faults = (said, []) if choice.requested == "auto" else ([], said)
        return Output([], doubts, measured, faults, entry=entry.entry(NAME))
    folder, mask, affine = staging_folder(), corrected.mask, corrected.scan.affine
    about = {"Sources": [*sources(scan.runs), t1.source], "Correlation": round(aligned.correlation, 3)}
    write_rigid(folder, scan.name, T1W, aligned.to_t1w, about)
    # The brain alone, so that no face gets into the derivatives or the report.
    brain = t1.load().on_grid(mask.shape, aligned.to_t1w @ affine) * mask
    words = {"Description": "The T1w on the scan's grid", "SkullStripped": True}
    write_volume(folder, f"{scan.name}_desc-brain_T1w", brain, affine, words | about)
    return Output(metrics=measured, entry=choice.entry(NAME))


def report(results: Results) -> Iterator[Json]:
    if (t1 := results.volume("desc-brain_T1w")) is None:
        return
    (image, scale), outline = backdrop(results), white_matter(t1, results.mask, results.voxel_sizes)
    yield heading("T1w")
    yield picture(
        f"The T1w's white matter, outlined on the scan's {scale.label}",
        mosaic(image, results.mask, results.voxel_sizes, scale, outline),
    )
    yield note(
        f"Their fine detail correlates by {results.record.metrics['anat_correlation']:.2f}. "
        f"A head's own T1w gives about 0.8 or more, and one under {rigid.MIN_CORRELATION} is not used."
    )


STAGE = Stage(NAME, choose, build, METHODS, report)
