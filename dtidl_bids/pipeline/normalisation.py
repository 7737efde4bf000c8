"""The steps that register a scan to the template, and write its maps there."""

from dataclasses import dataclass

import numpy as np
import torch
from nibabel.affines import apply_affine

from dtidl_bids.bids import derivatives
from dtidl_bids.bids.images import read_grid, read_image
from dtidl_bids.bids.names import map_name, stem
from dtidl_bids.bids.plan import ScanPlan
from dtidl_bids.bids.spaces import OutputSpace
from dtidl_bids.core.errors import DataError
from dtidl_bids.core.types import Array, Json
from dtidl_bids.pipeline.estimation import Estimate
from dtidl_bids.pipeline.staging import Staged, staging_folder
from dtidl_bids.tracts import bundles, template
from dtidl_bids.tracts.registration import Registration, Warp, register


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

    def sidecar(self, plan: ScanPlan) -> Json:
        found = self.registration
        scores = {
            "Dice": found.dice,
            "WhiteMatterCorrelation": found.correlation,
            "LeastJacobian": found.least_jacobian,
        }
        return {"Sources": derivatives.sources(plan.runs), "Registration": {k: round(v, 3) for k, v in scores.items()}}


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


def tie_template(space: OutputSpace, device: torch.device) -> Warp | None:
    """From another template to the one that scans are registered to; None if they are one space."""
    if space.mask is None:
        return None
    (t1, affine), mask = read_image(space.t1), read_image(space.mask)[0]
    return register(template.t1_channels(t1[..., 0], mask[..., 0] > 0.5, affine), template.mni_t1(), device).warp


def stage_space(
    plan: ScanPlan, space: OutputSpace, tie: Warp | None, placement: Placement, estimates: list[Estimate]
) -> Staged:
    placement.require_sound("--output-spaces")
    shape, affine = read_grid(space.t1)
    points = apply_affine(affine, np.moveaxis(np.indices(shape, dtype=np.float32), 0, -1))
    points = placement.registration.warp.backward(tie.forward(points) if tie else points)
    inside = bundles.in_mask(placement.mask, placement.affine, points)
    source, folder = stem(plan.entities | space.entities), staging_folder()
    for estimate in estimates:
        for (model, name), volume in estimate.scalars().items():
            moved = np.zeros(shape, dtype=np.float32)
            moved[inside] = bundles.sample(volume, placement.mask, placement.affine, points[inside])
            sidecar = derivatives.map_sidecar(name, estimate.choice.method, estimate.details) | placement.sidecar(plan)
            sidecar |= {"Resolution": f"That of TemplateFlow's {space.t1.name}"}
            derivatives.write_volume(
                folder, map_name(source, name, estimate.choice.method, model), moved, affine, sidecar
            )
    return Staged(sorted(folder.iterdir()), [], [])
