"""Tensor maps, by each estimator that was asked for."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch

from dtidl_bids.base.types import Array, Json
from dtidl_bids.compute.weights_file import read_training
from dtidl_bids.core.frames import array_to_scanner
from dtidl_bids.core.scan import Scan
from dtidl_bids.core.settings import NETWORKS, Settings
from dtidl_bids.derivatives.maps import write_maps
from dtidl_bids.derivatives.results import Results
from dtidl_bids.derivatives.sidecars import sources
from dtidl_bids.engine.graph import Key, Named
from dtidl_bids.estimators import trust
from dtidl_bids.estimators.fit import fit, volumes_for
from dtidl_bids.estimators.maps import TensorMaps, within
from dtidl_bids.estimators.weights import load_weights, require_used, shipped
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.qc import metrics
from dtidl_bids.qc.plausibility import impossible
from dtidl_bids.reports.blocks import note, picture
from dtidl_bids.reports.comparisons import Cut, beside_wlls, thumbnail
from dtidl_bids.reports.viewer import map_section
from dtidl_bids.stages.choice import ASKED, Choice, Request
from dtidl_bids.stages.estimates import ESTIMATES, Estimate
from dtidl_bids.stages.graph import Output, ScanGraph, save_picture, staging_folder
from dtidl_bids.stages.reading import longest, raw, rough_mask
from dtidl_bids.stages.series import CORRECTED, HISTORY, Corrected
from dtidl_bids.stages.stage import Stage

NAME = "tensor"
DEFAULT_NETWORK = "dodti"
# With fewer directions WLLS is too noisy to be the safer choice.
MIN_WLLS_DIRECTIONS = 12
METHODS = {
    method: f"Tensor maps were estimated by {words}."
    for method, words in {
        "wlls": "weighted linear least squares [salvador2005]",
        "dodti": "a network adapted from DoDTI [li2024]",
        "flexdti": "a network adapted from FlexDTI [wu2023]",
        "transformer": "a network adapted from Transformer-DTI [karimi2022]",
        "superdti": "a network adapted from SuperDTI [li2021]",
    }.items()
}
CHECK_WORDS = {
    "AnisotropyKept": " It shows {:.0%} of the anisotropy that they bear out.",
    "MDBias": " Its MD differs by {:+.1%}.",
}
WEIGHTS = Key[dict[str, Path]]("weights")


def _estimators(settings: Settings) -> tuple[Choice, ...]:
    if settings.stop_after == "preproc":
        return ()
    named = [Choice(name, ASKED, name) for name in dict.fromkeys(settings.estimator) if name != "auto"]
    if "auto" in settings.estimator and DEFAULT_NETWORK not in settings.estimator:
        named.insert(0, Choice(DEFAULT_NETWORK, "it is the most accurate estimator in the benchmarks"))
    return tuple(named)


def choose(request: Request) -> list[Choice]:
    """`auto` goes by the protocol and never by the voxels: two estimators in one study are a group difference."""
    choices, table = list(_estimators(request.settings)), request.scan.gradients
    if not choices or choices[0].requested != "auto":
        return choices
    fitted, file = (
        table[volumes_for("wlls", table)],
        request.settings.weights.get(DEFAULT_NETWORK) or shipped(DEFAULT_NETWORK),
    )
    outside = trust.protocol_outside(read_training(file), fitted, request.scan.runs[0].voxel_sizes)
    if outside and (~fitted.is_b0).sum() >= MIN_WLLS_DIRECTIONS:
        plain = Choice("wlls", f"the protocol is outside {DEFAULT_NETWORK}'s training range: {outside}")
        return [plain, *(choice for choice in choices[1:] if choice.method != "wlls")]
    return choices


def prepare(settings: Settings, shared: Named) -> None:
    methods = [choice.method for choice in _estimators(settings) if choice.method in NETWORKS]
    if settings.stop_after != "preproc":
        require_used(settings.weights, {*methods, *(["medn"] if settings.noddi in ("auto", "medn") else [])})
    shared[WEIGHTS] = {method: settings.weights.get(method) or shipped(method) for method in methods}
    for method, file in shared[WEIGHTS].items():
        load_weights(method, file)


def build(graph: ScanGraph, choice: Choice) -> None:
    scan, method, device, corrected = graph.scan, choice.method, graph.device, graph[CORRECTED]
    file, check, earlier = graph[WEIGHTS].get(method), None, graph.get(ESTIMATES) or []
    if file and trust.spare_volumes(longest(scan).gradients) is not None:
        run, mask = raw(graph, longest(scan)), rough_mask(graph, longest(scan))
        check = graph.step(f"check_{method}", held_out, run=run, mask=mask, method=method, file=file, device=device)
    found = graph.step(method, estimate, corrected=corrected, choice=choice, file=file, check=check, device=device)
    graph[ESTIMATES], history = [*earlier, found], graph[HISTORY]
    graph.output(method, write, scan=scan, corrected=corrected, found=found, plan=history, leads=not earlier)


def held_out(run: Scan, mask: Array, method: str, file: Path, device: torch.device) -> trust.HeldOut | None:
    network = load_weights(method, file).network
    return None if network.tied else trust.held_out_check(run, mask, partial(fit, network=network, device=device))


def estimate(
    corrected: Corrected, choice: Choice, file: Path | None, check: trust.HeldOut | None, device: torch.device
) -> Estimate:
    details, doubts = Json(), list[str]()
    if check:
        details["HeldOutCheck"] = {
            "Network": choice.method,
            "Directions": check.directions,
            "NetworkError": round(check.network, 5),
            "WLLSError": round(check.wlls, 5),
            "Passed": not check.complaints,
        }
        shares = {
            "MDBias": check.md_bias,
            "MDContrastKept": check.contrast_kept,
            "AnisotropyKept": check.anisotropy_kept,
        }
        details["HeldOutCheck"] |= {name: round(value, 3) for name, value in shares.items() if np.isfinite(value)}
    if check and check.complaints:
        doubts.append(f"Held against directions that it did not see, {choice.method} {' and '.join(check.complaints)}.")

    scan = corrected.scan
    fitted = scan.gradients[volumes_for(choice.method, scan.gradients)]
    details["BValues"] = [0] + [round(fitted.bvals[shell].mean()) for shell in fitted.shells()]
    details["Volumes"] = len(fitted)
    if file is None:
        return Estimate(choice, fit(scan, corrected.mask, None, device), details, [])
    weights = load_weights(choice.method, file)
    maps = fit(scan, corrected.mask, weights.network, device)
    found = trust.conditions(scan, fitted, corrected.mask, maps)
    details["Weights"] = {"File": file.name, "SHA256": weights.checksum}
    details["Conditions"] = {name: float(f"{value:.4g}") for name, value in found.items()}
    doubts += trust.outside_training(choice.method, weights.training, found, fitted)
    return Estimate(choice, maps, details, [], doubts, check)


def write(scan: ScanFiles, corrected: Corrected, found: Estimate, plan: list[Json], leads: bool) -> Output:
    """The estimator that `leads` gives the scan its metrics and its thumbnail."""
    method, maps, entry = found.choice.method, found.maps, found.choice.entry(NAME)
    series, mask = corrected.scan, corrected.mask
    assert isinstance(maps, TensorMaps)
    sidecar = {"Sources": sources(scan.runs), "Plan": [*plan, entry]}
    write_maps(staging_folder(), scan.name, method, maps, scan.runs[0].affine, found.details, sidecar)
    measured, cut, inside = {}, Cut.of(mask, series.voxel_sizes), within(maps, mask)
    if leads:
        measured = metrics.of_maps(inside.md, inside.fa, inside.fa_uncertainty)
        measured |= {"held_out_ratio": found.check.ratio} if found.check else {}
    if leads and maps.fa is not None and maps.v1 is not None:
        colours = np.abs(maps.v1 @ array_to_scanner(series.affine).T) * maps.fa[..., None]
        save_picture(scan, "thumbnail", thumbnail(colours, cut))
    if method != "wlls" and maps.fa is not None:
        plain = fit(series, mask & (np.arange(mask.shape[2]) == cut.position)).fa
        assert plain is not None
        save_picture(scan, method, beside_wlls(method, maps.fa, plain, maps.fa_uncertainty, cut))
    faults = [f"The {method} maps are not those of a brain: {words}." for words in impossible(inside.md, inside.fa)]
    return Output(found.warnings, found.doubts, measured, faults, {method: found.details})


def report(results: Results) -> Iterator[Json]:
    for method, details in results.record.estimates.items():
        if method not in METHODS:
            continue
        yield from map_section(results, "Tensor maps", "tensor", method)
        caption = "The network beside a plain fit. Their difference should look like noise, and not like tracts."
        yield picture(caption, results.figure(method))
        if check := details.get("HeldOutCheck"):
            yield note(
                f"Held-out check {'passed' if check['Passed'] else 'failed'}. With {check['Directions']} directions "
                f"set aside, {check['Network']} predicted them with a relative error of {check['NetworkError']:.3f}, "
                f"and WLLS with {check['WLLSError']:.3f}."
                + "".join(words.format(check[key]) for key, words in CHECK_WORDS.items() if key in check),
                "good" if check["Passed"] else "warning",
            )
        elif "Conditions" in details:
            yield note("There are no directions to spare for a held-out check.")


STAGE = Stage(NAME, choose, build, METHODS, report, prepare)
