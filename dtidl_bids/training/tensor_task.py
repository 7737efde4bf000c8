"""Training a tensor network: which tables it meets, what it is judged by, and what range that covers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from dtidl_bids.base.types import Json
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.estimators.network import Network
from dtidl_bids.training import acquisition, anatomy
from dtidl_bids.training.acquisition import Batch, draw_batch, draw_table
from dtidl_bids.training.heads import Head
from dtidl_bids.training.loop import Phase
from dtidl_bids.training.loss import loss

PATCH = (20, 20, 20)
VALIDATION_BATCHES = 6
ADULT_MD = 0.8e-3
NEWBORN_MD = 1.6e-3


@dataclass(frozen=True)
class Recipe:
    steps: int
    batch_size: int
    learning_rate: float
    # A site's own table, b0 volumes first; without one, tables are drawn at random.
    table: Gradients | None = None


def phases(
    network: Network, training: list[Head], validation: list[Head], recipe: Recipe, device: torch.device
) -> list[Phase]:
    def draw(heads: list[Head], rng: np.random.Generator) -> Batch:
        # A thin slab now and then, so that the networks meet one.
        shape = (35, 35, int(rng.integers(1, 6))) if rng.random() < 0.03 else PATCH
        return draw_batch(heads, _draw_tables(network, recipe, rng), shape, rng, device)

    held_out = [draw(validation, np.random.default_rng(n)) for n in range(VALIDATION_BATCHES if validation else 0)]

    def training_loss(model: Network, rng: np.random.Generator) -> Tensor:
        batch = draw(training, rng)
        return loss(model(batch.measurement), batch)

    def validation_loss(model: Network) -> Callable[[], float] | None:
        if not held_out:
            return None
        return lambda: float(np.mean([loss(model(batch.measurement), batch).item() for batch in held_out]))

    stages = network.training_phases()
    steps = max(recipe.steps // len(stages), 1)
    return [
        Phase(name, part, steps, recipe.learning_rate, partial(training_loss, model), validation_loss(model))
        for name, model, part in stages
    ]


def _draw_tables(network: Network, recipe: Recipe, rng: np.random.Generator) -> list[Gradients]:
    if recipe.table is not None:
        # Motion correction turns each vector a little.
        turns = rng.normal(0, 0.02, (recipe.batch_size, len(recipe.table), 3))
        return [recipe.table.rotated(Rotation.from_rotvec(turn).as_matrix()) for turn in turns]
    fewest, most = network.directions
    count = 6 if rng.random() < 0.65 else int(anatomy.log_uniform(rng, 7, most + 1))
    if fewest < 6 and rng.random() < 0.08:
        count = int(rng.choice([3, 3, 3, 4, 5]))
    b0_count = 1 if rng.random() < 0.7 else int(rng.integers(2, 5))
    return [draw_table(count, b0_count, rng) for _ in range(recipe.batch_size)]


def covered_range(heads: list[Head]) -> Json:
    """What the simulated scans span. A run outside it gets a warning."""
    sizes = [float(head.voxel_sizes.prod() ** (1 / 3)) for head in heads]
    low, high = anatomy.ATTENUATION_RANGE
    return {
        "b_value": [round(low / ADULT_MD, -1), round(high / ADULT_MD / 0.9, -2)],
        "voxel_mm": [round(min(sizes) * anatomy.ZOOM_RANGE[0], 1), round(max(sizes) * anatomy.ZOOM_RANGE[1], 1)],
        "snr": list(acquisition.SNR_RANGE),
        "median_md": [0.45e-3, NEWBORN_MD],
        "median_attenuation": [low, high],
    }


def layer_precision(device: torch.device) -> torch.dtype | None:
    """bfloat16 where the hardware has it. Its range is that of float32, so the loss needs no scaling."""
    if device.type == "cuda":
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else None
    return torch.bfloat16 if torch.cpu._is_amx_tile_supported() else None
