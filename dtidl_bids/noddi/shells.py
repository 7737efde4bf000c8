"""A multi-shell scan's voxels, shell by shell."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dtidl_bids.base.errors import DataError
from dtidl_bids.base.types import Array
from dtidl_bids.core.gradients import Gradients, count_directions

B_STEP = 50
# A shell below this b-value measures perfusion, not a second attenuation of tissue.
MIN_SHELL_B = 250
# Fewer do not show how a shell's signal varies with direction: its second order alone has six terms.
MIN_SHELL_DIRECTIONS = 6
MIN_VOLUMES = 12
MAX_SIGNAL = 2.0


@dataclass(frozen=True)
class Protocol:
    """What scans must share to share a network: neither the directions, nor their order, nor scanner jitter."""

    bvals: tuple[int, ...]
    counts: tuple[int, ...]

    @classmethod
    def of(cls, gradients: Gradients) -> "Protocol":
        """Raises DataError unless the table can carry NODDI."""
        shells = _usable(gradients)
        bvals = tuple(B_STEP * round(gradients.bvals[shell].mean() / B_STEP) for shell in shells)
        if len(shells) < 2:
            found = f"only b = {bvals[0]}" if shells else "none"
            if len(gradients.shells()) > len(shells):
                found += f" (a shell counts from b = {MIN_SHELL_B} and {MIN_SHELL_DIRECTIONS} directions)"
            raise DataError(f"NODDI needs two or more shells, and the scan has {found}")
        if sum(map(len, shells)) < MIN_VOLUMES:
            raise DataError(f"NODDI needs {MIN_VOLUMES} or more weighted volumes")
        return cls(bvals, tuple(map(len, shells)))

    def __str__(self) -> str:
        return ", ".join(f"{count} at b = {b}" for b, count in zip(self.bvals, self.counts, strict=True))


def _usable(gradients: Gradients) -> list[Array]:
    high = [shell for shell in gradients.shells() if gradients.bvals[shell].mean() >= MIN_SHELL_B]
    return [shell for shell in high if count_directions(gradients.bvecs[shell]) >= MIN_SHELL_DIRECTIONS]


@dataclass(frozen=True, eq=False)
class Shells:
    protocol: Protocol
    signals: list[Tensor]  # S / S0, (voxels, volumes), at the protocol's b-values
    bvecs: list[Array]
    b0_count: int

    @classmethod
    def of(cls, signal: Array, gradients: Gradients, device: torch.device) -> "Shells":
        """`signal` is (voxels, volumes)."""
        protocol, shells = Protocol.of(gradients), _usable(gradients)
        s0 = np.maximum(signal[:, gradients.is_b0].mean(axis=1, keepdims=True), 1e-20)
        # Jitter in b is undone as if the decay were exponential.
        signals = [
            (signal[:, shell] / s0).clip(0, MAX_SIGNAL) ** (b / gradients.bvals[shell]).astype(np.float32)
            for b, shell in zip(protocol.bvals, shells, strict=True)
        ]
        tensors = [torch.as_tensor(values, dtype=torch.float32, device=device) for values in signals]
        return cls(protocol, tensors, [gradients.bvecs[shell] for shell in shells], int(gradients.is_b0.sum()))
