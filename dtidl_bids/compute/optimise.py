"""Minimising a smooth cost with L-BFGS."""

import inspect
from collections.abc import Callable

import torch
from torch import Tensor


class _LBFGS(torch.optim.LBFGS):
    # Its wrapper, like that of zero_grad, takes two seconds to import torch's compiler.
    add_param_group = inspect.unwrap(torch.optim.LBFGS.add_param_group)


def minimise(cost: Callable[[], Tensor], unknowns: list[Tensor], iterations: int) -> None:
    """Change `unknowns` in place. The cost should be scaled so that a change of 1e-5 does not matter."""
    optimiser = _LBFGS(
        unknowns, max_iter=iterations, history_size=15, tolerance_change=1e-5, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        for unknown in unknowns:
            unknown.grad = None
        value = cost()
        value.backward()
        return value

    optimiser.step(closure)
