"""NODDI maps of a multi-shell scan."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import torch

from dtidl_bids.base.errors import BadFileError, DataError
from dtidl_bids.base.types import Array, Json
from dtidl_bids.core.scan import Scan
from dtidl_bids.core.settings import Settings
from dtidl_bids.derivatives.maps import write_noddi
from dtidl_bids.derivatives.results import Results
from dtidl_bids.derivatives.sidecars import sources
from dtidl_bids.engine.graph import Key, Named
from dtidl_bids.inputs.scans import ScanFiles
from dtidl_bids.noddi import fit as noddi
from dtidl_bids.noddi.medn import load_medn
from dtidl_bids.noddi.model import Diffusivities
from dtidl_bids.noddi.shells import Protocol
from dtidl_bids.reports.viewer import map_section
from dtidl_bids.stages.choice import ASKED, Choice, Request
from dtidl_bids.stages.estimates import ESTIMATES, Estimate
from dtidl_bids.stages.graph import Output, ScanGraph, staging_folder
from dtidl_bids.stages.series import CORRECTED, HISTORY
from dtidl_bids.stages.stage import Stage
from dtidl_bids.training.medn_cache import cached_medn

NAME = "NODDI"
# Below this, the shells hardly tell the compartments apart.
SOUND_NODDI_B = 1500
METHODS = {
    "medn": "NODDI [zhang2012] was fitted by a network adapted from MEDN [ye2017].",
    "dictionary": "NODDI [zhang2012] was fitted by convex optimisation over a dictionary [daducci2015].",
}
DIFFUSIVITIES = Key[Diffusivities]("diffusivities")


def _diffusivities(settings: Settings) -> Diffusivities:
    return Diffusivities(settings.noddi_parallel_diffusivity, settings.noddi_isotropic_diffusivity)


def prepare(settings: Settings, shared: Named) -> None:
    shared[DIFFUSIVITIES] = _diffusivities(settings)


def choose(request: Request) -> list[Choice]:
    runs, settings = request.scan.runs, request.settings
    if settings.stop_after == "preproc":
        return []
    if settings.noddi == "none":
        return [Choice("none", ASKED, "none")]
    try:
        protocol = Protocol.of(request.scan.gradients)
    except DataError as error:
        if settings.noddi != "auto":
            raise BadFileError(runs[0].path, f"--noddi {settings.noddi} cannot run: {error}") from None
        return [Choice("none", str(error))]
    if settings.noddi != "dictionary" and "medn" in settings.weights:
        load_medn(settings.weights["medn"], protocol, _diffusivities(settings))
    if settings.noddi == "auto":
        return [Choice("medn", f"the scan has {len(protocol.bvals)} shells")]
    return [Choice(settings.noddi, ASKED, settings.noddi)]


def build(graph: ScanGraph, choice: Choice) -> None:
    scan, mask, model, device = graph[CORRECTED].scan, graph[CORRECTED].mask, graph[DIFFUSIVITIES], graph.device
    method, file, cache = choice.method, graph.settings.weights.get("medn"), graph.machine.output / "models"
    if method == "medn" and file is None:
        seed = graph.seed
        file = graph.step("train_medn", train, scan=scan, mask=mask, cache=cache, model=model, seed=seed, device=device)
    found = graph.step(method, estimate, scan=scan, mask=mask, choice=choice, file=file, model=model, device=device)
    graph[ESTIMATES] = [*graph[ESTIMATES], found]
    graph.output(method, write, scan=graph.scan, found=found, history=graph[HISTORY])


def train(scan: Scan, mask: Array, cache: Path, model: Diffusivities, seed: int, device: torch.device) -> Path:
    snr = noddi.snr_range(scan.signal(mask), scan.gradients)
    # The copy keeps this step's result whole if the cache is cleared.
    return Path(shutil.copy(cached_medn(cache, scan.gradients, snr, model, seed, device)[0], Path.cwd()))


def estimate(
    scan: Scan, mask: Array, choice: Choice, file: Path | None, model: Diffusivities, device: torch.device
) -> Estimate:
    protocol, network = Protocol.of(scan.gradients), None
    details: Json = {
        "BValues": [0, *protocol.bvals],
        "Volumes": sum(protocol.counts) + int(scan.gradients.is_b0.sum()),
        "ParallelDiffusivity": model.parallel,
        "IsotropicDiffusivity": model.isotropic,
    }
    if file:
        weights = load_medn(file, protocol, model)
        network, details["Weights"] = weights.network, {"File": file.name, "SHA256": weights.checksum}
    low = f"NODDI is poorly determined: the highest shell is b = {protocol.bvals[-1]}, below {SOUND_NODDI_B}."
    warnings = [low] if protocol.bvals[-1] < SOUND_NODDI_B else []
    return Estimate(choice, noddi.fit(scan, mask, network, model, device), details, warnings)


def write(scan: ScanFiles, found: Estimate, history: list[Json]) -> Output:
    assert isinstance(found.maps, noddi.NoddiMaps)
    method, sidecar = found.choice.method, {"Sources": sources(scan.runs), "Plan": [*history, found.choice.entry(NAME)]}
    write_noddi(staging_folder(), scan.name, method, found.maps, scan.runs[0].affine, found.details, sidecar)
    return Output(found.warnings, estimates={method: found.details})


def report(results: Results) -> Iterator[Json]:
    for method in METHODS.keys() & results.record.estimates.keys():
        yield from map_section(results, NAME, "noddi", method)


STAGE = Stage(NAME, choose, build, METHODS, report, prepare)
