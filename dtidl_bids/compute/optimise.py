"""Minimising a smooth cost with L-BFGS."""

from collections.abc import Callable

import torch
from torch import Tensor


def minimise(cost: Callable[[], Tensor], unknowns: list[Tensor], iterations: int) -> None:
    """Change `unknowns` in place. The cost should be scaled so that a change of 1e-5 does not matter."""
    optimiser = torch.optim.LBFGS(
        unknowns, max_iter=iterations, history_size=15, tolerance_change=1e-5, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimiser.zero_grad()
        value = cost()
        value.backward()
        return value

    optimiser.step(closure)
