"""Registering a scan to the template, and writing its maps in the spaces that were asked for."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from nibabel.affines import apply_affine

from dtidl_bids.base.errors import BadFileError, DataError
from dtidl_bids.base.types import Array, Json
from dtidl_bids.core.frames import voxel_sizes
from dtidl_bids.core.settings import Settings
from dtidl_bids.derivatives.images import write_volume
from dtidl_bids.derivatives.maps import map_sidecar
from dtidl_bids.derivatives.names import map_name
from dtidl_bids.derivatives.results import Results
from dtidl_bids.derivatives.sidecars import sources
from dtidl_bids.engine.graph import Key, Named
from dtidl_bids.inputs.images import read_grid, read_image
from dtidl_bids.inputs.names import stem
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.inputs.spaces import NATIVE, OutputSpace, find_spaces
from dtidl_bids.registration import template
from dtidl_bids.registration.nonlinear import Registration, Warp, register
from dtidl_bids.reports.blocks import heading, picture
from dtidl_bids.reports.figures import as_jpeg
from dtidl_bids.reports.mosaic import Scale, mosaic
from dtidl_bids.stages.choice import Choice, Request
from dtidl_bids.stages.estimates import ESTIMATES, Estimate
from dtidl_bids.stages.graph import Output, ScanGraph, save_picture, staging_folder
from dtidl_bids.stages.stage import Stage
from dtidl_bids.tracts import bundles

MIN_EXTENT_MM = 70
SPACES = Key[tuple[OutputSpace, ...]]("spaces")


@dataclass(frozen=True, eq=False)
class Placement:
    """A scan in the template, and the template's brain points outside and inside its field of view."""

    registration: Registration
    mask: Array
    affine: Array
    template_white: Array
    unseen: Array
    seen: Array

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


def prepare(settings: Settings, shared: Named) -> None:
    shared[SPACES] = find_spaces(settings.output_spaces)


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


def choose(request: Request) -> list[Choice]:
    obstacle(request.scan, {"--output-spaces": set(request.settings.output_spaces) - set(NATIVE)})
    return [Choice("resample")]


def build(graph: ScanGraph, choice: Choice) -> None:
    for number, space in enumerate(graph[SPACES], start=1):
        tie = graph.step(f"tie_space_{number}", tie_template, space=space, device=graph.device)
        placement, estimates = registered(graph), graph[ESTIMATES]
        graph.output(
            f"space_{number}",
            write_space,
            scan=graph.scan,
            space=space,
            tie=tie,
            placement=placement,
            estimates=estimates,
        )


def registered(graph: ScanGraph) -> Placement:
    """The scan is registered once a stage asks for that."""
    first = graph[ESTIMATES][0]
    placement = graph.step("register", place, estimate=first, affine=graph.scan.runs[0].affine, device=graph.device)
    graph.output("registration", draw, scan=graph.scan, placement=placement, estimate=first)
    return placement


def place(estimate: Estimate, affine: Array, device: torch.device) -> Placement:
    fa, md, _ = estimate.directional()
    mni = template.mni_tissue()
    registration = register(template.diffusion_tissue(fa, md, md > 0, affine), mni, device)
    brain = apply_affine(mni.affine, np.argwhere(mni.images[0, ::2, ::2, ::2] > 0.5) * 2)
    white = np.zeros(fa.shape, dtype=bool)
    targets = registration.warp.forward(apply_affine(affine, np.argwhere(md > 0)))
    white[md > 0] = bundles.in_mask(mni.images[1] > 0.5, mni.affine, targets)
    return Placement(
        registration, md > 0, affine, white, *bundles.split_by_view(brain, registration.warp, fa.shape, affine)
    )


def draw(scan: ScanFiles, placement: Placement, estimate: Estimate) -> Output:
    fa, found = estimate.directional()[0], placement.registration
    figure = mosaic(fa, placement.mask, voxel_sizes(placement.affine), Scale(0, 1, "FA"), placement.template_white)
    save_picture(scan, "registration", as_jpeg(figure))
    return Output(metrics={"mni_dice_distance": 1 - found.dice, "mni_white_matter_corr": found.correlation})


def tie_template(space: OutputSpace, device: torch.device) -> Warp:
    """From a template to the one that scans are registered to, the symmetric ICBM 2009a."""
    t1, affine = read_image(space.t1)
    mask = read_image(space.mask)[0][..., 0] > 0.5 if space.mask else None
    if mask is None:
        mask = template.mni_brain(t1.shape[:3], affine)
    return register(template.t1_channels(t1[..., 0], mask, affine), template.mni_t1(), device).warp


def write_space(
    scan: ScanFiles, space: OutputSpace, tie: Warp, placement: Placement, estimates: list[Estimate]
) -> Output:
    placement.require_sound("--output-spaces")
    shape, affine = read_grid(space.t1)
    points = apply_affine(affine, np.moveaxis(np.indices(shape, dtype=np.float32), 0, -1))
    points = placement.registration.warp.backward(tie.forward(points))
    inside = bundles.in_mask(placement.mask, placement.affine, points)
    source, folder = stem(scan.entities | space.entities), staging_folder()
    for estimate in estimates:
        for (model, name), volume in estimate.scalars().items():
            moved = np.zeros(shape, dtype=np.float32)
            moved[inside] = bundles.sample(volume, placement.mask, placement.affine, points[inside])
            sidecar = map_sidecar(name, estimate.choice.method, estimate.details) | placement.sidecar(scan)
            sidecar |= {"Resolution": f"That of TemplateFlow's {space.t1.name}"}
            write_volume(folder, map_name(source, name, estimate.choice.method, model), moved, affine, sidecar)
    return Output()


def report(results: Results) -> Iterator[Json]:
    if figure := results.figure("registration"):
        yield heading("Registration")
        yield picture("The template's white matter, outlined on FA", figure)


STAGE = Stage("template", choose, build, report=report, prepare=prepare)
