"""The one training loop: seeded, checkpointed, and the same after a resume as without one."""

import json
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor, nn

from dtidl_bids.base.errors import BadFileError, DtidlError
from dtidl_bids.base.files import atomic
from dtidl_bids.compute.device import short_type
from dtidl_bids.training.muon import Muon

CHECKPOINT_VERSION = "1"
CHECKPOINT_SECONDS = 60
POINTS_PER_PHASE = 25


@dataclass(frozen=True)
class Phase:
    """A stretch of training in which only `part` learns."""

    name: str
    part: nn.Module
    steps: int
    learning_rate: float
    loss: Callable[[np.random.Generator], Tensor]
    validation_loss: Callable[[], float] | None = None


@dataclass
class Progress:
    step: int = 0
    recent: list[float] = field(default_factory=list)
    # (phase, step, training loss, validation loss or None)
    history: list[tuple[str, int, float, float | None]] = field(default_factory=list)


@dataclass(frozen=True)
class Checkpoint:
    """`identity` describes the run; a checkpoint of another run is refused."""

    path: Path
    identity: str


class Optimiser:
    """Muon for the weight matrices, which needs far fewer steps here than Adam, and AdamW for the rest."""

    def __init__(self, part: nn.Module) -> None:
        self.parameters = [p for p in part.parameters() if p.requires_grad]
        kernels = [p for p in self.parameters if p.ndim > 1 and min(len(p), p[0].numel()) >= 16]
        # Muon takes matrices, so it is given views that share the kernels' memory.
        self.views = [(kernel, kernel.detach().view(len(kernel), -1)) for kernel in kernels]
        rest = [p for p in self.parameters if not any(p is kernel for kernel in kernels)]
        self.optimisers: list[torch.optim.Optimizer] = [torch.optim.AdamW(rest, betas=(0.9, 0.98), weight_decay=0)]
        if kernels:
            views = [view for _, view in self.views]
            self.optimisers.append(Muon(views, short_type(views[0].device) or torch.float32))

    def step(self, loss: Tensor, learning_rate: float) -> None:
        loss.backward()
        if not nn.utils.clip_grad_norm_(self.parameters, 1.0).isfinite():
            raise DtidlError("training diverged: a gradient is not finite; lower --learning-rate")
        for kernel, view in self.views:
            view.grad = None if kernel.grad is None else kernel.grad.reshape(view.shape)
        for optimiser in self.optimisers:
            optimiser.param_groups[0]["lr"] = learning_rate
            optimiser.step()
        for parameter in self.parameters:
            parameter.grad = None

    def state(self) -> dict[str, Tensor]:
        return {
            f"{number}/{index}/{key}": value
            for number, optimiser in enumerate(self.optimisers)
            for index, entry in optimiser.state_dict()["state"].items()
            for key, value in entry.items()
        }

    def restore(self, tensors: dict[str, Tensor]) -> None:
        saved = [optimiser.state_dict() for optimiser in self.optimisers]
        for name, value in tensors.items():
            number, index, key = name.split("/")
            saved[int(number)]["state"].setdefault(int(index), {})[key] = value
        for optimiser, state in zip(self.optimisers, saved, strict=True):
            optimiser.load_state_dict(state)


def train(
    network: nn.Module,
    phases: Sequence[Phase],
    seed: int,
    checkpoint: Checkpoint | None = None,
    on_step: Callable[[Progress], None] = lambda progress: None,
) -> Progress:
    progress, saved_state = Progress(), dict[str, Tensor]()
    if checkpoint and checkpoint.path.exists():
        progress, saved_state = _resume(checkpoint, network)
    start, saved_at = 0, time.monotonic()
    for phase in phases:
        optimiser = Optimiser(phase.part)
        if start < progress.step < start + phase.steps:
            optimiser.restore(saved_state)
        while progress.step < start + phase.steps:
            loss = phase.loss(np.random.default_rng([seed, progress.step]))
            optimiser.step(loss, phase.learning_rate * _schedule(progress.step - start, phase.steps))
            _record(progress, phase, loss.item(), phase_ends=progress.step + 1 == start + phase.steps)
            if checkpoint and time.monotonic() - saved_at >= CHECKPOINT_SECONDS:
                _save(checkpoint, network, optimiser, progress)
                saved_at = time.monotonic()
            on_step(progress)
        start += phase.steps
    return progress


def _schedule(step: int, steps: int) -> float:
    """A short warm-up, a plateau, and a straight descent over the last 70%."""
    return min((step + 1) / min(50, steps / 5), 1.0, (steps - step) / (0.7 * steps))


def _record(progress: Progress, phase: Phase, loss: float, phase_ends: bool) -> None:
    progress.step += 1
    progress.recent.append(loss)
    if phase_ends or len(progress.recent) >= max(phase.steps // POINTS_PER_PHASE, 5):
        with torch.no_grad():
            validation = phase.validation_loss() if phase.validation_loss else None
        progress.history.append((phase.name, progress.step, float(np.mean(progress.recent)), validation))
        progress.recent = []


def _save(checkpoint: Checkpoint, network: nn.Module, optimiser: Optimiser, progress: Progress) -> None:
    tensors = {f"network:{name}": value for name, value in network.state_dict().items()}
    tensors |= {f"optimiser:{name}": value for name, value in optimiser.state().items()}
    metadata = {"version": CHECKPOINT_VERSION, "identity": checkpoint.identity, "progress": json.dumps(vars(progress))}
    with atomic(checkpoint.path) as draft:
        save_file({name: value.cpu().contiguous() for name, value in tensors.items()}, draft, metadata)


def _resume(checkpoint: Checkpoint, network: nn.Module) -> tuple[Progress, dict[str, Tensor]]:
    groups: dict[str, dict[str, Tensor]] = {"network": {}, "optimiser": {}}
    try:
        with safe_open(checkpoint.path, "pt") as file:
            metadata = file.metadata() or {}
            if (metadata.get("version"), metadata.get("identity")) != (CHECKPOINT_VERSION, checkpoint.identity):
                raise BadFileError(checkpoint.path, "it is the checkpoint of another training run; move it away")
            for name in file.keys():  # noqa: SIM118
                group, _, key = name.partition(":")
                groups[group][key] = file.get_tensor(name)
    except SafetensorError as error:
        raise BadFileError(checkpoint.path, f"the checkpoint is damaged ({error}); delete it to start anew") from error
    network.load_state_dict(groups["network"])
    return Progress(**json.loads(metadata["progress"])), groups["optimiser"]
