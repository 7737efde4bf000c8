"""Whole-brain tracking, for the connectome and for tract rules that have no core."""

from pathlib import Path

import numpy as np
import torch

from dtidl_bids.base.types import Array
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.core.tensor import decompose
from dtidl_bids.derivatives import tractometry
from dtidl_bids.estimators.fit import fit
from dtidl_bids.inputs.images import read_image
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.stages.choice import Choice
from dtidl_bids.stages.estimates import ESTIMATES, Estimate
from dtidl_bids.stages.graph import Output, ScanGraph, staging_folder
from dtidl_bids.stages.series import CORRECTED, Corrected
from dtidl_bids.stages.template import Placement
from dtidl_bids.tracts import connectome, tracking
from dtidl_bids.tracts.fibres import CSD_MIN_DIRECTIONS, Fibres, csd_shell, with_crossings
from dtidl_bids.tracts.profiles import sample
from dtidl_bids.tracts.streamlines import Streamlines, Tractogram

_SENTENCE = "Whole-brain streamlines were tracked with DIPY [garyfallidis2014] along the principal directions{}."
METHODS = {
    "tensor": _SENTENCE.format(""),
    "csd": _SENTENCE.format(" and, at crossings, the peaks of constrained spherical deconvolution [tournier2007]"),
}


def choose(table: Gradients) -> Choice:
    if (shell := csd_shell(table)) is None:
        return Choice("tensor", f"no shell has the {CSD_MIN_DIRECTIONS} directions that show crossing fibres")
    return Choice("csd", f"{len(shell)} volumes at b = {table.bvals[shell].mean():.0f} show crossing fibres")


def tracked(graph: ScanGraph, method: str, placement: Placement) -> Tractogram:
    estimate = graph[ESTIMATES][0]
    if method == "csd":
        fibres = graph.step("csd", fibres_by_csd, corrected=graph[CORRECTED], estimate=estimate)
    else:
        fibres = graph.step("fibres", fibres_of_tensor, estimate=estimate, affine=graph.scan.runs[0].affine)
    found = graph.step("track_whole_brain", track, fibres=fibres, placement=placement, seed=graph.seed)
    if labels := graph.settings.connectome_labels:
        graph.output(
            "connectome", write, scan=graph.scan, atlas=labels, found=found, placement=placement, estimate=estimate
        )
    return found


def fibres_of_tensor(estimate: Estimate, affine: Array) -> Fibres:
    fa, _, v1 = estimate.directional()
    return Fibres(v1[..., None, :], fa, affine)


def fibres_by_csd(corrected: Corrected, estimate: Estimate) -> Fibres:
    scan, eigenvalues = corrected.scan, np.zeros((*corrected.mask.shape, 3))
    # SuperDTI gives no tensor to take the shape from.
    tensors = getattr(estimate.maps, "tensor", None)
    tensors = fit(scan, corrected.mask).tensor if tensors is None else tensors
    assert tensors is not None
    eigenvalues[corrected.mask] = decompose(tensors[corrected.mask])[0]
    return with_crossings(fibres_of_tensor(estimate, scan.affine), scan, eigenvalues)


def track(fibres: Fibres, placement: Placement, seed: int) -> Tractogram:
    """Nothing is tracked after a failed registration, since no streamline could be named."""
    registration = placement.registration
    found = tracking.track(fibres, seed, torch.get_num_threads()) if registration.sound else Streamlines.of([])
    return Tractogram(found, Streamlines(registration.smooth_warp.forward(found.points), found.counts))


def write(scan: ScanFiles, atlas: Path, found: Tractogram, placement: Placement, estimate: Estimate) -> Output:
    placement.require_sound("--connectome-labels")
    streamlines, (labels, affine) = found.in_scanner, read_image(atlas)
    fa = np.nan_to_num(sample(estimate.directional()[0], placement.mask, placement.affine, streamlines.points))
    joins = connectome.connect(found.in_template, streamlines.mean(fa), labels[..., 0], affine)
    tractometry.write_connectome(staging_folder(), scan.name, joins, placement.sidecar(scan) | {"Labels": atlas.name})
    return Output()
