"""Muon (Jordan et al. 2024). torch's works in bfloat16, which takes twenty times as long on a CPU that lacks it."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM, WEIGHT_DECAY = 0.95, 0.02
QUINTIC = (3.4445, -4.775, 2.0315)


class Muon(torch.optim.Optimizer):
    """For matrices. Its steps are of the size that AdamW's have at the same learning rate."""

    def __init__(self, matrices: Iterable[Tensor], dtype: torch.dtype) -> None:
        super().__init__(matrices, {"lr": 1e-3})
        self.dtype = dtype

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        for matrix in (matrix for matrix in group["params"] if matrix.grad is not None):
            mean = self.state[matrix].setdefault("momentum_buffer", torch.zeros_like(matrix))
            ahead = matrix.grad.lerp(mean.lerp_(matrix.grad, 1 - MOMENTUM), MOMENTUM)
            matrix *= 1 - group["lr"] * WEIGHT_DECAY
            matrix.add_(_orthogonalised(ahead.to(self.dtype)), alpha=-group["lr"] * 0.2 * max(matrix.shape) ** 0.5)


def _orthogonalised(matrix: Tensor) -> Tensor:
    """With all singular values near 1, by an odd polynomial applied five times."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    (linear, cubic, quintic), matrix = QUINTIC, matrix / matrix.norm().clamp(min=1e-7)
    for _ in range(5):
        square = matrix @ matrix.T
        matrix = linear * matrix + (cubic * square + quintic * square @ square) @ matrix
    return matrix
