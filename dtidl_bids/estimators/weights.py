"""The tensor networks by name, and their weights."""

from pathlib import Path

from dtidl_bids.base.errors import UsageError
from dtidl_bids.compute.weights_file import Weights, read_weights
from dtidl_bids.estimators.dodti import DoDTI
from dtidl_bids.estimators.flexdti import FlexDTI
from dtidl_bids.estimators.network import Network
from dtidl_bids.estimators.published import PUBLISHED
from dtidl_bids.estimators.superdti import SuperDTI
from dtidl_bids.estimators.transformer import TransformerDTI

NETWORKS: dict[str, type[Network]] = {kind.name: kind for kind in (DoDTI, FlexDTI, TransformerDTI, SuperDTI)}


def shipped(method: str) -> Path:
    return Path(__file__).with_name("weights") / f"{method}.safetensors"


def load_weights(method: str, path: Path | None = None) -> Weights[Network]:
    """A site's weights, or those in the package."""

    def build(published: int = 0, **architecture: int) -> Network:
        return (PUBLISHED if published else NETWORKS)[method](**architecture)

    return read_weights(path or shipped(method), method, build)


def require_used(files: dict[str, Path], methods: set[str]) -> None:
    if idle := files.keys() - methods:
        raise UsageError(f"--weights {min(idle)}=... would not be used: that method is not among those to run")
