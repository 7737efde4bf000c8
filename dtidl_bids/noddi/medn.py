"""MEDN (Ye 2017): iterative hard thresholding unrolled into eight layers, then a normalised non-negative read-out.

A network is tied to one table, which it carries. A scan's own directions, as motion correction has turned them,
are interpolated onto that table, so that one network serves every subject of a protocol.
"""

from dataclasses import astuple
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from dtidl_bids.base.errors import BadFileError
from dtidl_bids.base.types import Array, Json
from dtidl_bids.compute.weights_file import Weights, read_weights, write_weights
from dtidl_bids.core.sphere import covariance, spread_directions
from dtidl_bids.noddi.model import Diffusivities, dispersion
from dtidl_bids.noddi.shells import Protocol, Shells

THRESHOLD = 0.01
# Prior variances of a shell's spherical harmonics by order, and of the noise, for interpolating it.
ORDER_VARIANCES = {0: 1000.0, 2: 1.0, 4: 0.2, 6: 0.02}
NOISE_VARIANCE = 0.1
CHUNK_VOXELS = 4096


class TableNetwork(nn.Module):
    """Takes `inputs` to (voxels, 3): icvf, isovf and odi."""

    def __init__(self, volumes: int) -> None:
        super().__init__()
        self.table: Tensor
        self.register_buffer("table", torch.zeros(volumes, 3))

    def lay_out(self, protocol: Protocol) -> None:
        shells = [spread_directions(count, np.random.default_rng(count)) for count in protocol.counts]
        self.table.copy_(torch.as_tensor(np.concatenate(shells)))

    def inputs(self, shells: Shells) -> Tensor:
        """The signal along the network's own table, then each shell's mean and the log of its scatter."""
        tables = np.split(self.table.cpu().double().numpy(), np.cumsum(shells.protocol.counts)[:-1])
        parts = zip(shells.signals, shells.bvecs, tables, strict=True)
        along = [signal @ signal.new_tensor(_interpolation(bvecs, table)).T for signal, bvecs, table in parts]
        means = [signal.mean(dim=1, keepdim=True) for signal in along]
        contrasts = [4 * (signal - mean) for signal, mean in zip(along, means, strict=True)]
        return torch.cat([*contrasts, 12 * (torch.cat(means, dim=1) - 0.3), (scatter(shells) + 3e-3).log() + 3], dim=1)

    def estimate(self, shells: Shells) -> Tensor:
        with torch.no_grad():
            return torch.cat([self(part) for part in self.inputs(shells).split(CHUNK_VOXELS)]).clamp(0, 1)


def _interpolation(measured: Array, wanted: Array) -> Array:
    noisy = covariance(measured, measured, ORDER_VARIANCES) + NOISE_VARIANCE * np.eye(len(measured))
    return np.linalg.solve(noisy, covariance(measured, wanted, ORDER_VARIANCES)).T


def scatter(shells: Shells) -> Tensor:
    """(voxels, shells): the signal's spread about a smooth function of direction, which is mostly noise over S0."""
    spreads = []
    for signal, bvecs in zip(shells.signals, shells.bvecs, strict=True):
        rough = np.eye(len(bvecs)) - _interpolation(bvecs, bvecs)
        spreads.append((signal @ signal.new_tensor(rough / max(float(np.linalg.norm(rough)), 0.1)).T).norm(dim=1))
    return torch.stack(spreads, dim=1)


class MEDN(TableNetwork):
    def __init__(self, volumes: int, shells: int, atoms: int = 301, layers: int = 8) -> None:
        super().__init__(volumes)
        self.architecture = {"volumes": volumes, "shells": shells, "atoms": atoms, "layers": layers}
        self.project = nn.Linear(volumes + 2 * shells, atoms)
        self.recur = nn.Linear(atoms, atoms, bias=False)
        # Each tissue atom's icvf and concentration, through functions that keep them non-negative.
        self.atom_icvf = nn.Parameter(torch.randn(atoms - 1) * 0.25)
        self.atom_kappa = nn.Parameter(torch.randn(atoms - 1) * 0.25)

    def forward(self, inputs: Tensor) -> Tensor:
        drive = total = self.project(inputs)
        for _ in range(self.architecture["layers"] - 1):
            total = drive + self.recur(nn.functional.threshold(total, THRESHOLD, 0))
        tissue = nn.functional.threshold(total[:, :-1], THRESHOLD, 0).float() + 1e-10
        tissue = tissue / tissue.sum(dim=1, keepdim=True)
        atoms = torch.stack([(8 * self.atom_icvf).sigmoid(), (8 * self.atom_kappa).exp()], dim=1)
        icvf, kappa = (tissue[:, :, None] * atoms).sum(dim=1).unbind(1)
        # Free water is cut at zero only afterwards, or training could never bring it back from there.
        return torch.stack([icvf, total[:, -1].float() / 4, dispersion(kappa)], dim=1)


def untrained(protocol: Protocol, seed: int) -> MEDN:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        network = MEDN(sum(protocol.counts), len(protocol.counts))
    network.lay_out(protocol)
    return network


def describe(protocol: Protocol, diffusivities: Diffusivities) -> Json:
    return {
        "bvals": list(protocol.bvals),
        "counts": list(protocol.counts),
        "diffusivities": list(astuple(diffusivities)),
    }


def save_medn(path: Path, network: MEDN, training: Json) -> None:
    """`training` must hold `describe`'s result under "protocol"."""
    write_weights(path, "medn", network.architecture, network, training)


def load_medn(path: Path, protocol: Protocol, diffusivities: Diffusivities) -> Weights[MEDN]:
    weights, wanted = read_weights(path, "medn", MEDN), describe(protocol, diffusivities)
    if weights.training.get("protocol") != wanted:
        raise BadFileError(path, f"it was trained for {weights.training.get('protocol')}, and the scan needs {wanted}")
    return weights
