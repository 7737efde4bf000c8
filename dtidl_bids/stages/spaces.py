"""The scalar maps in the spaces that were asked for: the subject's T1w, and templates."""

import numpy as np
import torch
from nibabel.affines import apply_affine

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.base.types import Array, Json
from dtidl_bids.core.frames import covering_grid, grid_in_mm
from dtidl_bids.core.settings import T1W, Settings
from dtidl_bids.core.volume import Volume
from dtidl_bids.derivatives.images import write_volume
from dtidl_bids.derivatives.maps import map_sidecar
from dtidl_bids.derivatives.names import map_name
from dtidl_bids.derivatives.sidecars import sources
from dtidl_bids.derivatives.transforms import write_warps
from dtidl_bids.engine.graph import Key, Named
from dtidl_bids.inputs.images import read_grid, read_image
from dtidl_bids.inputs.names import stem
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.inputs.spaces import NO_TEMPLATES, OutputSpace, find_spaces
from dtidl_bids.registration import template
from dtidl_bids.registration.channels import t1_channels
from dtidl_bids.registration.nonlinear import register_images
from dtidl_bids.registration.warp import Warp
from dtidl_bids.stages.anatomy import ALIGNED, Aligned
from dtidl_bids.stages.choice import Choice, Request
from dtidl_bids.stages.estimates import ESTIMATES, Estimate
from dtidl_bids.stages.graph import Output, ScanGraph, staging_folder
from dtidl_bids.stages.series import CORRECTED
from dtidl_bids.stages.stage import Stage
from dtidl_bids.stages.template import Placement, obstacle, registered
from dtidl_bids.tracts.profiles import in_mask, sample

SPACES = Key[tuple[OutputSpace, ...]]("spaces")


def prepare(settings: Settings, shared: Named) -> None:
    shared[SPACES] = find_spaces(settings.output_spaces)


def choose(request: Request) -> list[Choice]:
    scan, asked = request.scan, request.settings.output_spaces
    obstacle(scan, {"--output-spaces": set(asked) - set(NO_TEMPLATES)})
    if T1W in asked and scan.entities.get("space") == T1W:
        raise BadFileError(scan.runs[0].path, "--output-spaces T1w cannot be served: its maps have that label already")
    return [Choice("resample")]


def build(graph: ScanGraph, choice: Choice) -> None:
    if not graph.settings.output_spaces:
        return
    scan, estimates, mask = graph.scan, graph[ESTIMATES], graph[CORRECTED].mask
    if T1W in graph.settings.output_spaces:
        graph.output("space_t1w", write_t1w, scan=scan, aligned=graph[ALIGNED], mask=mask, estimates=estimates)
    # A template's resolutions share one transform.
    labels = list(dict.fromkeys(space.label for space in graph[SPACES]))
    for number, label in enumerate(labels, start=1):
        spaces, placement = [space for space in graph[SPACES] if space.label == label], registered(graph)
        tie = graph.step(f"tie_space_{number}", tie_template, space=spaces[0], device=graph.device)
        graph.output(
            f"space_{number}", write_space, scan=scan, spaces=spaces, tie=tie, placement=placement, estimates=estimates
        )


def write_t1w(scan: ScanFiles, aligned: Aligned, mask: Array, estimates: list[Estimate]) -> Output:
    """A failed alignment has been told of where it was found."""
    t1, first = scan.anatomy.t1, scan.runs[0]
    if t1 is not None and aligned.to_t1w is not None:
        shape, affine = covering_grid(t1.shape, t1.affine, first.voxel_sizes)
        points = apply_affine(np.linalg.inv(aligned.to_t1w), grid_in_mm(shape, affine))
        about = {"Sources": sources(scan.runs), "SpatialReference": t1.source}
        _write_maps(stem(scan.entities | {"space": T1W}), points, affine, Volume(mask, first.affine), estimates, about)
    return Output()


def tie_template(space: OutputSpace, device: torch.device) -> Warp:
    """From a template to the one that scans are registered to."""
    t1, affine = read_image(space.t1)
    mask = read_image(space.mask)[0][..., 0] > 0.5 if space.mask else None
    if mask is None:
        mask = template.mni_brain(t1.shape[:3], affine)
    return register_images(t1_channels(t1[..., 0], mask, affine), template.mni_t1(), device)


def write_space(
    scan: ScanFiles, spaces: list[OutputSpace], tie: Warp, placement: Placement, estimates: list[Estimate]
) -> Output:
    placement.require_sound("--output-spaces")
    warp, about = placement.registration.warp, placement.sidecar(scan)
    to_scan, mask = tie.then_back(warp), Volume(placement.mask, placement.affine)
    write_warps(staging_folder(), scan.name, spaces[0].label, warp.then_back(tie), to_scan, about)
    for space in spaces:
        (shape, affine), source = read_grid(space.t1), stem(scan.entities | space.entities)
        sidecar = about | {"Resolution": f"That of TemplateFlow's {space.t1.name}"}
        _write_maps(source, to_scan.forward(grid_in_mm(shape, affine)), affine, mask, estimates, sidecar)
    return Output()


def _write_maps(
    source: str, points: Array, affine: Array, mask: Volume, estimates: list[Estimate], about: Json
) -> None:
    """`points` are where the voxels of the new grid lie in the scan."""
    inside = in_mask(mask.data, mask.affine, points)
    for estimate in estimates:
        for (model, name), volume in estimate.scalars().items():
            moved, method = np.zeros(inside.shape, dtype=np.float32), estimate.choice.method
            moved[inside] = sample(volume, mask.data, mask.affine, points[inside])
            sidecar = map_sidecar(name, method, estimate.details) | about
            write_volume(staging_folder(), map_name(source, name, method, model), moved, affine, sidecar)


STAGE = Stage("output spaces", choose, build, prepare=prepare)
