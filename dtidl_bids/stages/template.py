"""Registering a scan to the template, for the stages that ask for it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from nibabel.affines import apply_affine

from dtidl_bids.base.errors import BadFileError, DataError
from dtidl_bids.base.types import Array, Json
from dtidl_bids.core.frames import voxel_sizes
from dtidl_bids.derivatives.results import Results
from dtidl_bids.derivatives.sidecars import sources
from dtidl_bids.derivatives.transforms import write_warps
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.registration import template
from dtidl_bids.registration.nonlinear import Registration, Warp, register
from dtidl_bids.reports.blocks import heading, picture
from dtidl_bids.reports.figures import as_jpeg
from dtidl_bids.reports.mosaic import Scale, mosaic
from dtidl_bids.stages.choice import Choice
from dtidl_bids.stages.estimates import ESTIMATES, Estimate
from dtidl_bids.stages.graph import Output, ScanGraph, save_picture, staging_folder
from dtidl_bids.stages.masks import LESION
from dtidl_bids.stages.stage import Stage
from dtidl_bids.tracts import bundles

MIN_EXTENT_MM = 70


@dataclass(frozen=True, eq=False)
class Placement:
    """A scan in the template, and the template's brain points outside and inside its field of view."""

    registration: Registration
    mask: Array
    affine: Array
    template_white: Array
    unseen: Array
    seen: Array
    white_in_view: float

    @property
    def failure(self) -> str:
        scores = f"Dice {self.registration.dice:.2f}, white-matter correlation {self.registration.correlation:.2f}"
        return f"registration to the template failed ({scores})"

    def require_sound(self, option: str) -> None:
        if not self.registration.sound:
            raise DataError(f"{option} cannot be served: {self.failure}")

    def sidecar(self, scan: ScanFiles) -> Json:
        found = self.registration
        scores = {
            "Dice": found.dice,
            "WhiteMatterCorrelation": found.correlation,
            "LeastJacobian": found.least_jacobian,
        }
        return {"Sources": sources(scan.runs), "Registration": {k: round(v, 3) for k, v in scores.items()}}


def obstacle(scan: ScanFiles, asked: Mapping[str, object]) -> str:
    """Why the scan cannot be registered, if so. That is an error if an option in `asked` has a value."""
    extent, why = float((scan.runs[0].voxel_sizes * scan.runs[0].shape).min()), ""
    if extent < MIN_EXTENT_MM:
        why = f"a slab of {extent:.0f} mm is too thin to register to the template ({MIN_EXTENT_MM} mm)"
    elif (~scan.gradients.is_b0).sum() < 6:
        why = "under 6 directions give no FA to register and track on"
    if why and (option := next(filter(asked.get, asked), None)):
        raise BadFileError(scan.runs[0].path, f"{option} cannot be served: {why}")
    return why


def registered(graph: ScanGraph) -> Placement:
    """The scan is registered once a stage asks for that."""
    first, affine, lesion = graph[ESTIMATES][0], graph.scan.runs[0].affine, graph.get(LESION)
    placement = graph.step("register", place, estimate=first, affine=affine, lesion=lesion, device=graph.device)
    graph.output("registration", write, scan=graph.scan, placement=placement, estimate=first)
    return placement


def place(estimate: Estimate, affine: Array, lesion: Array | None, device: torch.device) -> Placement:
    fa, md, _ = estimate.directional()
    mni = template.mni_tissue()
    registration = register(template.diffusion_tissue(fa, md, md > 0, affine, lesion), mni, device)
    brain = apply_affine(mni.affine, np.argwhere(mni.images[0, ::2, ::2, ::2] > 0.5) * 2)
    white = np.zeros(fa.shape, dtype=bool)
    targets = registration.warp.forward(apply_affine(affine, np.argwhere(md > 0)))
    white[md > 0] = bundles.in_mask(mni.images[1] > 0.5, mni.affine, targets)
    seen = bundles.are_seen(brain, registration.warp, fa.shape, affine)
    white_seen = float(seen[bundles.in_mask(mni.images[1] > 0.5, mni.affine, brain)].mean())
    return Placement(registration, md > 0, affine, white, brain[~seen], brain[seen], white_seen)


def write(scan: ScanFiles, placement: Placement, estimate: Estimate) -> Output:
    fa, found = estimate.directional()[0], placement.registration
    figure = mosaic(fa, placement.mask, voxel_sizes(placement.affine), Scale(0, 1, "FA"), placement.template_white)
    save_picture(scan, "registration", as_jpeg(figure))
    if found.sound:
        to_scan = Warp.identity(*template.GRID).then_back(found.warp)
        write_warps(staging_folder(), scan.name, template.NAME, found.warp, to_scan, placement.sidecar(scan))
    return Output(metrics={"mni_dice_distance": 1 - found.dice, "mni_white_matter_corr": found.correlation})


def report(results: Results) -> Iterator[Json]:
    if figure := results.figure("registration"):
        yield heading("Registration")
        yield picture("The template's white matter, outlined on FA", figure)


STAGE = Stage[Choice]("template", lambda request: [], report=report)
