"""Region tables: every scalar map in each tract, in white matter, and in the regions of the user's atlases."""

from collections.abc import Iterator

import numpy as np
from nibabel.affines import apply_affine

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.base.types import Array, Json
from dtidl_bids.core.settings import Settings
from dtidl_bids.derivatives.regions import write_labels, write_statistics
from dtidl_bids.derivatives.results import Results
from dtidl_bids.engine.graph import Key, Named
from dtidl_bids.inputs.atlases import Atlas, read_atlas, regions_of
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.registration.template import mni_brain_at
from dtidl_bids.reports.blocks import heading, picture
from dtidl_bids.reports.mosaic import backdrop, mosaic, tinted
from dtidl_bids.stages.choice import Choice, Request
from dtidl_bids.stages.estimates import ESTIMATES, Estimate, scalar_columns
from dtidl_bids.stages.graph import Output, ScanGraph, staging_folder
from dtidl_bids.stages.stage import Stage
from dtidl_bids.stages.template import Placement, obstacle, registered
from dtidl_bids.stages.tracts import TRACTS
from dtidl_bids.stats.regions import Region, label_image
from dtidl_bids.tracts import bundles
from dtidl_bids.tracts.bundles import Tract
from dtidl_bids.tracts.profiles import in_mask

ATLASES = Key[list[Atlas]]("atlases")
OWN, WHITE_MATTER = "tracts", "White matter"
# Points of a region by which its share in view is judged.
SAMPLED = 300
MIN_IN_BRAIN = 0.7


def prepare(settings: Settings, shared: Named) -> None:
    atlases = shared[ATLASES] = [read_atlas(path) for path in settings.atlases]
    for number, atlas in enumerate(atlases):
        if atlas.label in (OWN, *(other.label for other in atlases[:number])):
            raise BadFileError(atlas.path, f"its tables would be called seg-{atlas.label}, as others are; rename it")


def choose(request: Request) -> list[Choice]:
    if request.settings.stop_after != "tracts" or obstacle(request.scan, {"--atlases": request.settings.atlases}):
        return []
    return [Choice("tables")]


def build(graph: ScanGraph, choice: Choice) -> None:
    scan, placement, estimates = graph.scan, registered(graph), graph[ESTIMATES]
    graph.output("regions", write_own, scan=scan, tracts=graph[TRACTS], placement=placement, estimates=estimates)
    for number, atlas in enumerate(graph[ATLASES], start=1):
        graph.output(f"atlas_{number}", write_atlas, scan=scan, atlas=atlas, placement=placement, estimates=estimates)


def write_own(scan: ScanFiles, tracts: list[Tract], placement: Placement, estimates: list[Estimate]) -> Output:
    """Tracts and white matter are where the template has them: regions drawn by FA would hide a fall of FA."""
    mask, regions = placement.mask, []
    for index, tract in enumerate(tracts, start=1):
        if not len(tract.course):
            regions.append(Region(index, tract.name, None))
            continue
        voxels = np.flatnonzero(bundles.visited(tract.course, mask.shape, placement.affine) & mask)
        regions.append(Region(index, tract.name, voxels, placement.share_in_view(tract.course.points)))
    white = np.flatnonzero(placement.template_white) if placement.registration.sound else None
    regions.append(Region(len(tracts) + 1, WHITE_MATTER, white, placement.white_in_view))
    write_statistics(staging_folder(), scan.name, OWN, regions, *scalar_columns(estimates), placement.sidecar(scan))
    return Output()


def write_atlas(scan: ScanFiles, atlas: Atlas, placement: Placement, estimates: list[Estimate]) -> Output:
    placement.require_sound("--atlases")
    regions = carry(atlas, placement)
    folder, about = staging_folder(), placement.sidecar(scan) | {"Atlas": atlas.path.name, "Names": atlas.table.name}
    write_statistics(folder, scan.name, atlas.label, regions, *scalar_columns(estimates), about)
    labels = label_image(regions, placement.mask.shape)
    write_labels(folder, scan.name, atlas.label, regions, labels, placement.affine, about)
    return Output()


def carry(atlas: Atlas, placement: Placement) -> list[Region]:
    """Each voxel of the scan takes the labels at its place in the template."""
    warp = placement.registration.warp
    flat = np.flatnonzero(placement.mask)
    places = warp.forward(apply_affine(placement.affine, np.argwhere(placement.mask)))
    voxels, samples = dict[int, Array](), dict[int, Array]()
    for labels, affine in regions_of(atlas):
        found, filled = in_mask(labels, affine, places), np.flatnonzero(labels)
        values = labels.flat[filled]
        for index in np.unique(values):
            own = filled[values == index]
            own = np.unravel_index(own[:: -(-len(own) // SAMPLED)], labels.shape)
            voxels[index], samples[index] = flat[found == index], apply_affine(affine, np.transpose(own))
    if not samples or mni_brain_at(np.concatenate(list(samples.values()))).mean() < MIN_IN_BRAIN:
        raise BadFileError(atlas.path, "its regions do not lie in the template's brain; it must be in MNI space")
    in_view = {index: placement.share_in_view(warp.backward(points)) for index, points in samples.items()}
    return [Region(index, name, voxels.get(index), in_view.get(index, np.nan)) for index, name in atlas.names]


def report(results: Results) -> Iterator[Json]:
    for name in (name for name in results.record.files if name.endswith("_dseg.nii.gz")):
        ending = name.removeprefix(f"{results.record.name}_").removesuffix(".nii.gz")
        if (labels := results.volume(ending)) is not None:
            yield heading(f"Atlas {ending.removeprefix('seg-').removesuffix('_dseg')}")
            shown = mosaic(tinted(backdrop(results)[0], labels), results.mask, results.voxel_sizes, None)
            yield picture("Its regions, carried to the scan", shown)


STAGE = Stage("regions", choose, build, report=report, prepare=prepare)
