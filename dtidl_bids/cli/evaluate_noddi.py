"""The NODDI part of `dtidl evaluate`."""

import argparse

import torch

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array, Json
from dtidl_bids.cli.terminal import console
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.noddi.fit import PARAMETERS, fit_voxels, snr_range
from dtidl_bids.noddi.medn import MEDN, load_medn
from dtidl_bids.noddi.model import Diffusivities
from dtidl_bids.noddi.shells import Protocol
from dtidl_bids.training.evaluation import noddi_scores, shorten_shells
from dtidl_bids.training.medn_cache import cached_medn

MAX_VOXELS = 40000


def noddi_rows(signal: Array, dense: Gradients, arguments: argparse.Namespace, device: torch.device) -> list[Json]:
    """Each method's errors with each shell cut short, against the dictionary fit of all volumes."""
    try:
        Protocol.of(dense)
    except DataError:
        return []
    diffusivities = Diffusivities(arguments.noddi_parallel_diffusivity, arguments.noddi_isotropic_diffusivity)
    signal, rows = signal[:: -(-len(signal) // MAX_VOXELS)], []
    reference = fit_voxels(signal, dense, None, diffusivities, device)[:, :3]

    def network(few: Array, table: Gradients) -> MEDN:
        if file := dict(arguments.weights).get("medn"):
            return load_medn(file, Protocol.of(table), diffusivities).network
        cache, seed = arguments.output_dir / "models", arguments.random_seed
        return cached_medn(cache, table, snr_range(few, table), diffusivities, seed, device)[1].network

    for count in sorted(set(arguments.directions)):
        if (volumes := shorten_shells(dense, count, arguments.random_seed)) is None:
            continue
        short = signal[:, volumes], dense[volumes]
        for method in arguments.noddi:
            estimate = fit_voxels(*short, network(*short) if method == "medn" else None, diffusivities, device)
            scores = noddi_scores(estimate[:, :3], reference)
            rows.append({"directions_per_shell": count, "method": method} | scores)
            errors = "  ".join(f"{name} error {scores[f'{name}_mae']:.3f}" for name in PARAMETERS)
            console().print(f"{count:>3} a shell     {method:<12} {errors}")
    return rows
