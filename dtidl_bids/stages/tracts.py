"""Tracking, naming tracts, their profiles, and the connectome."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from dtidl_bids.base.errors import DataError, blaming
from dtidl_bids.base.types import Array, Json
from dtidl_bids.core.settings import Settings
from dtidl_bids.core.tensor import decompose
from dtidl_bids.derivatives import tractometry
from dtidl_bids.derivatives.results import Results
from dtidl_bids.engine.graph import Key, Named
from dtidl_bids.estimators.fit import fit
from dtidl_bids.inputs.images import read_image
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.inputs.text import read_toml, to_number
from dtidl_bids.reports.blocks import folded_table, heading, picture
from dtidl_bids.reports.tracts import profile_plot, tract_gallery
from dtidl_bids.stages.choice import Choice, Request
from dtidl_bids.stages.estimates import ESTIMATES, Estimate
from dtidl_bids.stages.graph import Output, ScanGraph, staging_folder
from dtidl_bids.stages.masks import LESION
from dtidl_bids.stages.series import CORRECTED, Corrected
from dtidl_bids.stages.stage import Stage
from dtidl_bids.stages.template import Placement, obstacle, registered
from dtidl_bids.tracts import bundles, connectome, tracking
from dtidl_bids.tracts.fibres import CSD_MIN_DIRECTIONS, Fibres, csd_shell, with_crossings
from dtidl_bids.tracts.rules import SHIPPED, Rule, parse_rules
from dtidl_bids.tracts.streamlines import Streamlines

NAME = "tracts"
_SENTENCES = (
    "The scan was registered to the ICBM152 2009a template [fonov2011]. Streamlines were tracked with DIPY "
    "[garyfallidis2014] along {}, sorted into tracts by waypoint rules, cleaned, and sampled at 100 nodes as in AFQ "
    "[yeatman2012]."
)
METHODS = {
    "tensor": _SENTENCES.format("the principal directions"),
    "csd": _SENTENCES.format(
        "the principal directions and, at crossings, the peaks of constrained spherical deconvolution [tournier2007]"
    ),
}
RULES = Key[tuple[Rule, ...]]("rules")


@dataclass(frozen=True, eq=False)
class Tractogram:
    in_scanner: Streamlines
    in_template: Streamlines
    placement: Placement


def prepare(settings: Settings, shared: Named) -> None:
    with blaming(path := settings.tract_rules or SHIPPED):
        shared[RULES] = parse_rules(read_toml(path))
    if labels := settings.connectome_labels:
        with blaming(labels):
            if (image := read_image(labels)[0]).shape[3] != 1:
                raise DataError("a label image must be 3D")
            connectome.regions(image)


def choose(request: Request) -> list[Choice]:
    settings, table = request.settings, request.scan.gradients
    if settings.stop_after != "tracts":
        return []
    if why := obstacle(
        request.scan, {"--tract-rules": settings.tract_rules, "--connectome-labels": settings.connectome_labels}
    ):
        return [Choice("none", why)]
    if (shell := csd_shell(table)) is None:
        return [Choice("tensor", f"no shell has the {CSD_MIN_DIRECTIONS} directions that show crossing fibres")]
    return [Choice("csd", f"{len(shell)} volumes at b = {table.bvals[shell].mean():.0f} show crossing fibres")]


def build(graph: ScanGraph, choice: Choice) -> None:
    scan, estimates, placement = graph.scan, graph[ESTIMATES], registered(graph)
    if choice.method == "csd":
        fibres = graph.step("csd", fibres_by_csd, corrected=graph[CORRECTED], estimate=estimates[0])
    else:
        fibres = graph.step("fibres", fibres_of_tensor, estimate=estimates[0], affine=scan.runs[0].affine)
    tracked = graph.step("track", track, fibres=fibres, placement=placement, seed=graph.seed)
    output = graph.output(
        NAME,
        write_tracts,
        scan=scan,
        choice=choice,
        rules=graph[RULES],
        tracked=tracked,
        estimates=estimates,
        lesion=graph.get(LESION),
    )
    graph.revise(output)
    if labels := graph.settings.connectome_labels:
        graph.output("connectome", write_connectome, scan=scan, atlas=labels, tracked=tracked, estimate=estimates[0])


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
    found = (
        tracking.track(fibres, seed, torch.get_num_threads()) if placement.registration.sound else Streamlines.of([])
    )
    return Tractogram(found, Streamlines(placement.registration.warp.forward(found.points), found.counts), placement)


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


def write_tracts(
    scan: ScanFiles,
    choice: Choice,
    rules: tuple[Rule, ...],
    tracked: Tractogram,
    estimates: list[Estimate],
    lesion: Array | None,
) -> Output:
    placement = tracked.placement
    if not placement.registration.sound:
        return Output(
            [f"No tracts are named: {placement.failure}."], entry=Choice("none", placement.failure).entry(NAME)
        )
    tracts = bundles.recognise(rules, tracked.in_scanner, tracked.in_template, placement.unseen, placement.seen)
    maps, methods = _profile_columns(estimates)
    profiles = {
        t.name: bundles.profiles(t, maps, placement.mask, placement.affine) for t in tracts if len(t.streamlines)
    }
    step, folder = choice.entry(NAME), staging_folder()
    sidecar = placement.sidecar(scan) | {"Plan": [step], "Seeds": tracking.SEEDS}
    tractometry.write_bundles(folder, scan.name, tracts, placement.mask, placement.affine, lesion, sidecar)
    tractometry.write_profiles(folder, scan.name, profiles, methods, sidecar)
    absent = {
        status: [t.name for t in tracts if t.status == status] for status in ("missing", "outside the field of view")
    }
    warnings = [f"Tracts {status}: {', '.join(names)}." for status, names in absent.items() if names]
    return Output(
        warnings, metrics={"tracts_found": len(profiles), "tracts_missing": len(absent["missing"])}, entry=step
    )


def write_connectome(scan: ScanFiles, atlas: Path, tracked: Tractogram, estimate: Estimate) -> Output:
    placement = tracked.placement
    placement.require_sound("--connectome-labels")
    streamlines, (labels, affine) = tracked.in_scanner, read_image(atlas)
    fa = np.nan_to_num(bundles.sample(estimate.directional()[0], placement.mask, placement.affine, streamlines.points))
    found = connectome.connect(tracked.in_template, streamlines.mean(fa), labels[..., 0], affine)
    tractometry.write_connectome(staging_folder(), scan.name, found, placement.sidecar(scan) | {"Labels": atlas.name})
    return Output()


def report(results: Results) -> Iterator[Json]:
    if not (table := results.table("desc-bundles_tractography.tsv")):
        return
    yield heading("Tracts")
    if trx := results.path("desc-bundles_tractography.trx"):
        lines, nodes = tractometry.read_bundles(trx), results.table("desc-profiles_tractography.csv")
        fa, found = (
            np.array([*map(to_number, nodes["dti_fa"])], dtype=float),
            [n for n in table["tractID"] if n in lines],
        )
        yield picture(
            "Streamlines, coloured by direction",
            tract_gallery({name: lines[name] for name in found}, results.mask, results.affine),
        )
        yield picture("FA along each tract", profile_plot({name: fa[nodes["tractID"] == name] for name in found}, "FA"))
    forms = {
        "length": ("length (mm)", ".1f"),
        "volume": ("volume (ml)", ".1f"),
        "lesion_share": ("in the lesion", ".0%"),
    }
    sizes = {
        words: ["" if cell == "n/a" else format(float(cell), form) for cell in table[key]]
        for key, (words, form) in forms.items()
        if key in table
    }
    yield folded_table(
        "Streamlines, length and volume of each tract",
        ("tract", "status", "streamlines", *sizes),
        zip(table["tractID"], table["status"], table["streamlines"], *sizes.values(), strict=True),
    )


STAGE = Stage(NAME, choose, build, METHODS, report, prepare)
