"""Training MEDN: on simulated signals of a protocol, or as in its paper on the dictionary fit of dense scans."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import CPU
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.core.sphere import spread_directions
from dtidl_bids.noddi import model
from dtidl_bids.noddi.fit import fit_voxels
from dtidl_bids.noddi.medn import TableNetwork
from dtidl_bids.noddi.model import Diffusivities
from dtidl_bids.noddi.shells import Protocol, Shells
from dtidl_bids.training import loop

BATCH = 512
TABLES = 24
VOXELS_PER_TABLE = 12000


@dataclass(frozen=True)
class Examples:
    inputs: Tensor
    targets: Tensor


def join_examples(parts: list[Examples]) -> Examples:
    return Examples(torch.cat([part.inputs for part in parts]), torch.cat([part.targets for part in parts]))


def draw_tissue(count: int, rng: np.random.Generator) -> Array:
    """icvf, isovf and odi over their whole ranges, leaning toward a healthy brain's; more lean would hide oedema."""

    def mixture(usual: Array, share: float) -> Array:
        return np.where(rng.random(count) < share, usual, rng.random(count))

    little_water = rng.exponential(0.08, count) * (rng.random(count) < 0.7)
    water = np.where(rng.random(count) < 0.4, little_water, rng.uniform(0, 0.5, count))
    icvf, odi = mixture(rng.beta(4, 4, count), 0.35), mixture(rng.beta(1.5, 2.8, count), 0.4)
    return np.c_[icvf.clip(0.02, 0.99), mixture(water, 0.8).clip(0, 1), odi.clip(0.02, 0.99)]


def simulate(
    tissue: Array, table: Gradients, snr: Array, diffusivities: Diffusivities, rng: np.random.Generator
) -> Array:
    """Signals with Rician noise, about random axes."""
    axes = rng.standard_normal((len(tissue), 3))
    cosines = axes / np.linalg.norm(axes, axis=1, keepdims=True) @ table.bvecs.T
    parameters, along, bvals = (torch.as_tensor(part, dtype=torch.float32) for part in (tissue, cosines, table.bvals))
    clean = model.signal(parameters, along, bvals, diffusivities).numpy()
    real, imaginary = rng.standard_normal((2, *clean.shape), dtype=np.float32) / snr.astype(np.float32)[:, None]
    return np.hypot(clean + real, imaginary)


def simulated_examples(
    network: TableNetwork,
    protocol: Protocol,
    b0_count: int,
    snr: tuple[float, float],
    diffusivities: Diffusivities,
    seed: int,
) -> Examples:
    """Scans with the protocol's shells along directions of their own, as they will reach the network."""
    rng, parts = np.random.default_rng(seed), []
    bvals = np.r_[np.zeros(b0_count), np.repeat(protocol.bvals, protocol.counts)]
    for _ in range(TABLES):
        shells = [spread_directions(count, rng, int(rng.choice([2, 6, 20]))) for count in protocol.counts]
        table, tissue = (
            Gradients(bvals, np.concatenate([np.zeros((b0_count, 3)), *shells])),
            draw_tissue(VOXELS_PER_TABLE, rng),
        )
        signal = simulate(
            tissue, table, np.exp(rng.uniform(np.log(snr[0]), np.log(snr[1]), len(tissue))), diffusivities, rng
        )
        parts.append(
            Examples(network.inputs(Shells.of(signal, table, CPU)), torch.as_tensor(tissue, dtype=torch.float32))
        )
    return join_examples(parts)


def measured_examples(
    network: TableNetwork,
    protocol: Protocol,
    short: Gradients,
    signal: Array,
    dense: Gradients,
    diffusivities: Diffusivities,
) -> Examples:
    """Targets from all of a dense scan's volumes, and inputs from those nearest to the short table's."""
    targets = fit_voxels(signal, dense, None, diffusivities, CPU)[:, :3]
    volumes = nearest_volumes(short, dense)
    shells = Shells.of(signal[:, volumes], dense[volumes], CPU)
    if shells.protocol != protocol:
        raise DataError(f"it does not hold the protocol to train for ({protocol})")
    return Examples(network.inputs(shells), torch.as_tensor(targets))


def nearest_volumes(short: Gradients, dense: Gradients) -> Array:
    chosen: list[int] = list(np.flatnonzero(dense.is_b0)[: short.is_b0.sum()])
    for b, vector in zip(short.bvals[~short.is_b0], short.bvecs[~short.is_b0], strict=True):
        candidates = np.setdiff1d(np.flatnonzero(np.abs(dense.bvals - b) < 80), chosen)
        if len(candidates):
            chosen.append(candidates[np.abs(dense.bvecs[candidates] @ vector).argmax()])
    return np.array(chosen)


def phase(
    network: TableNetwork,
    training: Examples,
    validation: Examples | None,
    steps: int,
    rate: float,
    device: torch.device,
) -> loop.Phase:
    inputs, targets = training.inputs.to(device), training.targets.to(device)

    def loss(rng: np.random.Generator) -> Tensor:
        batch = torch.as_tensor(rng.integers(len(inputs), size=BATCH), device=device)
        return _error(network(inputs[batch]), targets[batch])

    held_out: Callable[[], float] | None = None
    if validation is not None:
        few = slice(None, None, max(len(validation.inputs) // 20000, 1))
        pair = validation.inputs[few].to(device), validation.targets[few].to(device)
        held_out = lambda: _error(network(pair[0]), pair[1]).item()  # noqa: E731
    return loop.Phase("medn", network.to(device).train(), steps, rate, loss, held_out)


def _error(estimate: Tensor, truth: Tensor) -> Tensor:
    """Absolute errors. Tissue values count as far as there is tissue, and any free water below zero is zero."""
    water = truth[:, 1:2]
    tissue = (estimate - truth)[:, [0, 2]].abs() * (1.1 - water)
    below_zero = (estimate[:, 1:2] < 0) & (water == 0)
    return tissue.sum(dim=1).mean() + ((estimate[:, 1:2] - water).abs() * ~below_zero).mean()
