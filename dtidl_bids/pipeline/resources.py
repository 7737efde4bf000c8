"""What all scans of a run share. Each file is read once here, so that a bad one stops the run before it starts."""

from dataclasses import dataclass
from pathlib import Path

import torch

from dtidl_bids.bids import choices
from dtidl_bids.bids.images import read_image
from dtidl_bids.bids.spaces import OutputSpace, find_spaces
from dtidl_bids.bids.text import read_toml
from dtidl_bids.core.device import resolve_device
from dtidl_bids.core.errors import BadFileError, blaming
from dtidl_bids.core.settings import NETWORKS, Settings
from dtidl_bids.estimators.weights import load_weights, require_used, shipped
from dtidl_bids.noddi.model import Diffusivities
from dtidl_bids.pipeline.fsl.programs import Programs, find_programs
from dtidl_bids.tracts.connectome import regions
from dtidl_bids.tracts.rules import SHIPPED, Rule, parse_rules


@dataclass(frozen=True)
class Resources:
    device: torch.device
    threads: int
    seed: int
    programs: Programs
    weights: dict[str, Path]
    model_cache: Path
    diffusivities: Diffusivities
    rules: tuple[Rule, ...]
    spaces: tuple[OutputSpace, ...]
    connectome_labels: Path | None


def gather(settings: Settings, threads: int, output: Path) -> Resources:
    return Resources(
        resolve_device(settings.device),
        threads,
        settings.random_seed,
        find_programs(),
        _weights(settings),
        output / "models",
        choices.diffusivities(settings),
        _rules(settings.tract_rules or SHIPPED),
        find_spaces(settings.output_spaces),
        _labels(settings.connectome_labels) if settings.connectome_labels else None,
    )


def _weights(settings: Settings) -> dict[str, Path]:
    methods = [choice.method for choice in choices.estimators(settings) if choice.method in NETWORKS]
    usable = {*methods, *(["medn"] if settings.noddi in ("auto", "medn") else [])}
    if settings.stop_after != "preproc":
        require_used(settings.weights, usable)
    files = {method: settings.weights.get(method) or shipped(method) for method in methods}
    for method, file in files.items():
        load_weights(method, file)
    return files | {name: file for name, file in settings.weights.items() if name == "medn"}


def _rules(path: Path) -> tuple[Rule, ...]:
    with blaming(path):
        return parse_rules(read_toml(path))


def _labels(path: Path) -> Path:
    image = read_image(path)[0]
    if image.shape[3] != 1:
        raise BadFileError(path, "a label image must be 3D")
    with blaming(path):
        regions(image)
    return path
