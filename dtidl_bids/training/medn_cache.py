"""MEDN networks by protocol, trained on simulated signals when one is first needed."""

import hashlib
import json
from pathlib import Path

import numpy as np
import torch
from filelock import FileLock

from dtidl_bids.base.files import require_writable
from dtidl_bids.compute.weights_file import Weights
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.noddi import medn
from dtidl_bids.noddi.medn import MEDN, TableNetwork
from dtidl_bids.noddi.model import Diffusivities
from dtidl_bids.noddi.shells import Protocol
from dtidl_bids.training import loop
from dtidl_bids.training.noddi_task import phase, simulated_examples
from dtidl_bids.version import __version__

STEPS = 2500
LEARNING_RATE = 3e-3
# Nearly every scan lies within this, so that the subjects of a study share one network.
USUAL_SNR = (8.0, 128.0)
LOWEST_SNR = 2.0
# Part of the cache's key: raise it when training changes.
RECIPE = 1


def covering(scan_snr: tuple[float, float]) -> tuple[float, float]:
    """The usual range, widened downward by octaves until it holds the scan's. Less noise than it does no harm."""
    return max(min(USUAL_SNR[0], 2.0 ** float(np.floor(np.log2(scan_snr[0])))), LOWEST_SNR), USUAL_SNR[1]


def train_for_protocol(
    network: TableNetwork,
    protocol: Protocol,
    b0_count: int,
    snr: tuple[float, float],
    diffusivities: Diffusivities,
    seed: int,
    device: torch.device,
) -> None:
    examples = simulated_examples(network, protocol, b0_count, snr, diffusivities, seed)
    loop.train(network, [phase(network, examples, None, STEPS, LEARNING_RATE, device)], seed)
    network.eval()


def cached_medn(
    cache: Path,
    gradients: Gradients,
    scan_snr: tuple[float, float],
    diffusivities: Diffusivities,
    seed: int,
    device: torch.device,
) -> tuple[Path, Weights[MEDN]]:
    """The network of a protocol, trained by whichever job needs it first while the others wait."""
    protocol, b0_count, snr = Protocol.of(gradients), int(gradients.is_b0.sum()), covering(scan_snr)
    described = medn.describe(protocol, diffusivities)
    record = {"protocol": described, "b0_count": b0_count, "snr": snr, "seed": seed, "steps": STEPS, "recipe": RECIPE}
    path = cache / f"medn-{hashlib.sha256(json.dumps(record).encode()).hexdigest()[:12]}.safetensors"
    if not path.exists():
        require_writable(cache)
        with FileLock(cache / f".{path.stem}.lock"):
            if not path.exists():
                network = medn.untrained(protocol, seed)
                train_for_protocol(network, protocol, b0_count, snr, diffusivities, seed, device)
                medn.save_medn(path, network, record | {"data": "simulated", "version": __version__})
    return path, medn.load_medn(path, protocol, diffusivities)
