"""Weights files: safetensors, with the network's description in the header (see docs/training.md)."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from dtidl_bids.base.errors import BadFileError, MissingFileError
from dtidl_bids.base.files import atomic
from dtidl_bids.base.types import Json

FORMAT = "dtidl-weights"
# 2 adds `generation` and `published` to the architectures.
FORMAT_VERSION = 2
MAX_ARCHITECTURE_NUMBER = 2048

Module = TypeVar("Module", bound=nn.Module)


@dataclass(frozen=True)
class Weights(Generic[Module]):
    """`training` holds the command, seed and data that made the network, and the range that it was trained on."""

    network: Module
    training: Json
    checksum: str


def write_weights(path: Path, method: str, architecture: dict[str, int], network: nn.Module, training: Json) -> None:
    tensors = {name: value.detach().cpu().contiguous() for name, value in network.state_dict().items()}
    metadata = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "method": method,
        "architecture": json.dumps(architecture),
        "training": json.dumps(training),
        "checksum": _checksum(tensors),
    }
    with atomic(path) as draft:
        draft.write_bytes(save(tensors, metadata))


def read_weights(path: Path, method: str, kind: Callable[..., Module]) -> Weights[Module]:
    """The network on the CPU, ready for inference."""
    metadata, tensors = _read(path)
    if metadata.get("format") != FORMAT:
        raise BadFileError(path, "it is not a weights file of this program; `dtidl train` writes those")
    version = metadata.get("format_version", "")
    if not version.isdigit() or int(version) > FORMAT_VERSION:
        raise BadFileError(
            path, f"its format version is {version}, and this release reads up to {FORMAT_VERSION}; upgrade"
        )
    if metadata.get("method") != method:
        raise BadFileError(path, f"it holds weights for {metadata.get('method')}, not for {method}")
    if metadata.get("checksum") != _checksum(tensors) or not all(value.isfinite().all() for value in tensors.values()):
        raise BadFileError(path, "the weights are damaged: they do not match their checksum")
    try:
        network = _build(kind, json.loads(metadata["architecture"]), tensors)
        return Weights(network, dict(json.loads(metadata["training"])), metadata["checksum"])
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise BadFileError(path, f"the weights are damaged: they do not fit the {method} that it describes") from error


def read_training(path: Path) -> Json:
    """From the header alone, of a file that `read_weights` has accepted."""
    with safe_open(path, "pt") as file:
        return json.loads(file.metadata()["training"])


def _read(path: Path) -> tuple[dict[str, str], dict[str, Tensor]]:
    if not path.is_file():
        raise MissingFileError(path, "there is no such weights file")
    try:
        with safe_open(path, "pt") as file:
            return file.metadata() or {}, {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, OSError) as error:
        raise BadFileError(path, f"it is damaged, or not a safetensors file ({error})") from error


def _build(kind: Callable[..., Module], architecture: dict[str, int], tensors: dict[str, Tensor]) -> Module:
    if not all(0 < number <= MAX_ARCHITECTURE_NUMBER for number in architecture.values()):
        raise ValueError(architecture)
    # Shapes are compared first, so that a false header allocates nothing.
    with torch.device("meta"):
        expected = {name: value.shape for name, value in kind(**architecture).state_dict().items()}
    if expected != {name: value.shape for name, value in tensors.items()}:
        raise ValueError(architecture)
    with torch.random.fork_rng(devices=[]):
        network = kind(**architecture)
    network.load_state_dict(tensors)
    return network.eval()


def _checksum(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
