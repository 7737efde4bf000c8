"""Registering a scan to the template, for the stages that ask for it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import torch

from dtidl_bids.base.errors import BadFileError, DataError
from dtidl_bids.base.types import Array, Json
from dtidl_bids.core.frames import voxel_sizes
from dtidl_bids.core.volume import Volume
from dtidl_bids.derivatives.results import Results
from dtidl_bids.derivatives.sidecars import sources
from dtidl_bids.derivatives.transforms import write_warps
from dtidl_bids.estimators.maps import TensorMaps, tensors_of
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.preproc.signal_loss import signal_voids
from dtidl_bids.registration import template
from dtidl_bids.registration.channels import FA, TISSUE, diffusion_channels, points_of
from dtidl_bids.registration.nonlinear import Registration, register
from dtidl_bids.registration.warp import Warp
from dtidl_bids.reports.blocks import heading, picture
from dtidl_bids.reports.figures import as_jpeg
from dtidl_bids.reports.mosaic import Scale, mosaic
from dtidl_bids.stages.choice import Choice
from dtidl_bids.stages.estimates import ESTIMATES, Estimate
from dtidl_bids.stages.graph import Output, ScanGraph, save_picture, staging_folder
from dtidl_bids.stages.masks import LESION
from dtidl_bids.stages.series import CORRECTED, Corrected
from dtidl_bids.stages.stage import Stage
from dtidl_bids.tracts import bundles
from dtidl_bids.tracts.profiles import in_mask

MIN_EXTENT_MM = 70
# In the template's relative FA; about 0.25 in an adult.
WHITE_MATTER = 0.33


@dataclass(frozen=True, eq=False)
class Placement:
    """A scan in the template. The masks are on the scan's grid."""

    registration: Registration
    # The brain, as far as it has signal.
    mask: Array
    affine: Array
    template_white: Array
    # The brain that is in view, and has no signal or lies outside the brain mask.
    lost: Array
    # That, the user's lesions, and those that registration found.
    abnormal: Array
    # The template's points of tissue outside and inside the field of view.
    unseen: Array
    seen: Array
    white_in_view: float

    @property
    def failure(self) -> str:
        found = self.registration
        scores = (
            f"Dice {found.dice:.2f}, white-matter correlation {found.correlation:.2f}, "
            f"agreement of directions {found.direction_agreement:.2f}"
        )
        return f"registration to the template failed ({scores})"

    def require_sound(self, option: str) -> None:
        if not self.registration.sound:
            raise DataError(f"{option} cannot be served: {self.failure}")

    def share_in_view(self, points: Array) -> float:
        """Of (count, 3) scanner points: those that the scan covers, and has signal for."""
        return float(in_mask(~self.lost, self.affine, points).mean())

    def sidecar(self, scan: ScanFiles) -> Json:
        found = self.registration
        scores = {
            "Dice": found.dice,
            "WhiteMatterCorrelation": found.correlation,
            "DirectionAgreement": found.direction_agreement,
            "LeastJacobian": found.least_jacobian,
        }
        about = {name: round(score, 3) for name, score in scores.items()} | {"UsedDirections": found.used_directions}
        return {"Sources": sources(scan.runs), "Registration": about}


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
    first = graph[ESTIMATES][0]
    placement = graph.step(
        "register",
        place,
        estimate=first,
        affine=graph.scan.runs[0].affine,
        lesion=graph.get(LESION),
        voids=graph.step("signal_voids", find_voids, corrected=graph[CORRECTED]),
        device=graph.device,
    )
    graph.output("registration", write, scan=graph.scan, placement=placement, estimate=first)
    return placement


def find_voids(corrected: Corrected) -> Array:
    scan = corrected.scan
    return signal_voids(scan.mean_b0(), scan.mean_weighted(), corrected.mask, scan.voxel_sizes)


def place(estimate: Estimate, affine: Array, lesion: Array | None, voids: Array, device: torch.device) -> Placement:
    assert isinstance(estimate.maps, TensorMaps)
    brain = estimate.maps.md > 0
    ignored = voids if lesion is None else voids | lesion
    healthy = template.tensor_template()
    found = register(diffusion_channels(tensors_of(estimate.maps), brain, affine, ignored), healthy, device)

    mask = brain & ~voids
    lost = voids | (_on_scan(found.lacking, brain.shape, affine) & ~brain)
    abnormal = lost | ignored | _on_scan(found.abnormal, brain.shape, affine)
    is_white = healthy.images[FA] > WHITE_MATTER
    white = np.zeros_like(mask)
    white[mask] = in_mask(is_white, healthy.affine, found.warp.forward(points_of(mask, affine)))
    # A large ventricle is pressed into a small one, so a sliver of the template's wall would take in much of it.
    white &= ~_on_scan(found.ventricles, brain.shape, affine)

    is_tissue = healthy.images[TISSUE] > 0.5
    tissue = points_of(is_tissue, healthy.affine)
    in_scan = found.smooth_warp.backward(tissue)
    seen = bundles.in_grid(in_scan, brain.shape, affine)
    white_in_view = float(in_mask(~lost, affine, in_scan[is_white[is_tissue]]).mean())
    return Placement(found, mask, affine, white, lost, abnormal, tissue[~seen], tissue[seen], white_in_view)


def _on_scan(region: Volume, shape: tuple[int, ...], affine: Array) -> Array:
    if not region.data.any():
        return np.zeros(shape, dtype=bool)
    return region.on_grid(shape, affine) > 0.5


def write(scan: ScanFiles, placement: Placement, estimate: Estimate) -> Output:
    fa = estimate.directional()[0]
    found = placement.registration
    sizes = voxel_sizes(placement.affine)
    figure = mosaic(fa, placement.mask, sizes, Scale(0, 1, "FA"), placement.template_white)
    save_picture(scan, "registration", as_jpeg(figure))
    metrics = {"mni_dice_distance": 1 - found.dice, "mni_white_matter_corr": found.correlation}
    if not found.sound:
        return Output(doubts=[f"Its {placement.failure}."], metrics=metrics)

    to_scan = Warp.identity(*template.GRID).then_back(found.warp)
    write_warps(staging_folder(), scan.name, template.NAME, found.warp, to_scan, placement.sidecar(scan))
    metrics["signal_lost"] = float(placement.lost.sum() * sizes.prod() / 1000)
    if placement.lost.any():
        figure = mosaic(fa, placement.mask, sizes, Scale(0, 1, "FA"), placement.lost, through=placement.lost)
        save_picture(scan, "signalloss", as_jpeg(figure))
    doubt = "Its fibres do not run as the template's do, so check the gradient table. Registration went by FA and MD."
    return Output(doubts=[] if found.used_directions else [doubt], metrics=metrics)


def report(results: Results) -> Iterator[Json]:
    if figure := results.figure("registration"):
        yield heading("Registration")
        yield picture("The template's white matter, outlined on FA", figure)
    if figure := results.figure("signalloss"):
        yield picture("Where the brain should be, and has no signal or no mask. Nothing is measured there.", figure)


STAGE = Stage[Choice]("template", lambda request: [], report=report)
