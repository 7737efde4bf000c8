"""The steps from maps to tracts, their profiles and the connectome."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from dtidl_bids.bids import tractometry
from dtidl_bids.bids.choices import Choice
from dtidl_bids.bids.images import read_image
from dtidl_bids.bids.plan import ScanPlan, step_entry
from dtidl_bids.core.tensor import decompose
from dtidl_bids.core.types import Array
from dtidl_bids.estimators.fit import fit
from dtidl_bids.pipeline.correction import Corrected
from dtidl_bids.pipeline.estimation import Estimate
from dtidl_bids.pipeline.normalisation import Placement
from dtidl_bids.pipeline.staging import Staged, staging_folder
from dtidl_bids.tracts import bundles, connectome, tracking
from dtidl_bids.tracts.fibres import Fibres, with_crossings
from dtidl_bids.tracts.rules import Rule
from dtidl_bids.tracts.streamlines import Streamlines


@dataclass(frozen=True, eq=False)
class Tractogram:
    in_scanner: Streamlines
    in_template: Streamlines


def fibres_of_tensor(estimate: Estimate, affine: Array) -> Fibres:
    fa, _, v1 = estimate.directional()
    return Fibres(v1[..., None, :], fa, affine)


def fibres_by_csd(corrected: Corrected, estimate: Estimate) -> Fibres:
    scan, eigenvalues = corrected.alignment.scan, np.zeros((*corrected.mask.shape, 3))
    # SuperDTI gives no tensor to take the shape from.
    tensors = getattr(estimate.maps, "tensor", None)
    tensors = fit(scan, corrected.mask).tensor if tensors is None else tensors
    assert tensors is not None
    eigenvalues[corrected.mask] = decompose(tensors[corrected.mask])[0]
    return with_crossings(fibres_of_tensor(estimate, scan.affine), scan, eigenvalues)


def track(fibres: Fibres, placement: Placement, seed: int) -> Tractogram:
    """Nothing is tracked after a failed registration, since no streamline could be named."""
    found = (
        tracking.track(fibres, seed, torch.get_num_threads()) if placement.registration.sound else Streamlines.of([])
    )
    return Tractogram(found, Streamlines(placement.registration.warp.forward(found.points), found.counts))


def _profile_columns(estimates: list[Estimate]) -> tuple[dict[str, Array], dict[str, str]]:
    """Each column's map and method. Those of the first estimator have pyAFQ's names."""
    maps, methods = {}, {}
    for estimate in estimates:
        method = estimate.choice.method
        ending = "" if method == estimates[0].choice.method else f"_{method}"
        for (model, name), volume in estimate.scalars().items():
            column = f"dti_{name}{ending}" if model == "tensor" else f"{model}_{name}"
            maps[column], methods[column] = volume, method
    return maps, methods


def stage_tracts(
    plan: ScanPlan,
    choice: Choice,
    rules: tuple[Rule, ...],
    placement: Placement,
    tractogram: Tractogram,
    estimates: list[Estimate],
) -> Staged:
    if not placement.registration.sound:
        step = step_entry("tracts", Choice("none", placement.failure))
        return Staged([], [step], [f"No tracts are named: {placement.failure}."])
    tracts = bundles.recognise(rules, tractogram.in_scanner, tractogram.in_template, placement.unseen, placement.seen)
    maps, methods = _profile_columns(estimates)
    profiles = {
        t.name: bundles.profiles(t, maps, placement.mask, placement.affine) for t in tracts if len(t.streamlines)
    }
    step, folder = step_entry("tracts", choice), staging_folder()
    sidecar = placement.sidecar(plan) | {"Plan": [step], "Seeds": tracking.SEEDS}
    tractometry.write_bundles(folder, plan.name, tracts, placement.mask, placement.affine, sidecar)
    tractometry.write_profiles(folder, plan.name, profiles, methods, sidecar)
    absent = {
        status: [t.name for t in tracts if t.status == status] for status in ("missing", "outside the field of view")
    }
    warnings = [f"Tracts {status}: {', '.join(names)}." for status, names in absent.items() if names]
    return Staged(
        sorted(folder.iterdir()),
        [step],
        warnings,
        metrics={"tracts_found": len(profiles), "tracts_missing": len(absent["missing"])},
    )


def stage_connectome(
    plan: ScanPlan, atlas: Path, placement: Placement, tractogram: Tractogram, estimate: Estimate
) -> Staged:
    placement.require_sound("--connectome-labels")
    streamlines, (labels, affine) = tractogram.in_scanner, read_image(atlas)
    fa = np.nan_to_num(bundles.sample(estimate.directional()[0], placement.mask, placement.affine, streamlines.points))
    found = connectome.connect(tractogram.in_template, streamlines.mean(fa), labels[..., 0], affine)
    tractometry.write_connectome(staging_folder(), plan.name, found, placement.sidecar(plan) | {"Labels": atlas.name})
    return Staged(sorted(staging_folder().iterdir()), [], [])
