"""Training a tensor network: which tables it meets, what it is judged by, and what range that covers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from dtidl_bids.base.types import Json
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.core.volume import Volume
from dtidl_bids.estimators.network import Network, Refiner
from dtidl_bids.training import acquisition, anatomy, pairs
from dtidl_bids.training.examples import Batch, Protocols, draw_batch
from dtidl_bids.training.heads import Head
from dtidl_bids.training.loop import Phase
from dtidl_bids.training.loss import loss, published_loss

VALIDATION_BATCHES = 6
GROUPS_A_STEP, CALIBRATION_STEPS = 8, 800
ADULT_MD = 0.8e-3
NEWBORN_MD = 1.6e-3


@dataclass(frozen=True)
class Recipe:
    steps: int
    batch_size: int
    learning_rate: float
    seed: int
    # A site's own table, b0 volumes first; without one, tables are drawn at random.
    table: Gradients | None = None
    lesion_shapes: tuple[Volume, ...] = ()


def phases(
    network: Network, training: list[Head], validation: list[Head], recipe: Recipe, device: torch.device
) -> list[Phase]:
    adapted = isinstance(network, Refiner)
    protocols = Protocols(*network.directions, recipe.table, real_pairs=adapted, lesion_shapes=recipe.lesion_shapes)
    judge = loss if adapted else partial(published_loss, of_tensor=network.outputs_tensor)

    def draw(heads: list[Head], rng: np.random.Generator) -> Batch:
        # A thin slab now and then, so that the networks meet one.
        shape = (35, 35, int(rng.integers(1, 6))) if adapted and rng.random() < 0.03 else network.patch
        return draw_batch(heads, protocols, recipe.batch_size, shape, rng, device)

    held_out = [draw(validation, np.random.default_rng(n)) for n in range(VALIDATION_BATCHES if validation else 0)]

    def training_loss(model: Network, rng: np.random.Generator) -> Tensor:
        batch = draw(training, rng)
        return judge(model.uncalibrated(batch.measurement), batch)

    def validation_loss(model: Network) -> Callable[[], float] | None:
        if not held_out:
            return None
        return lambda: float(np.mean([judge(model.uncalibrated(b.measurement), b).item() for b in held_out]))

    stages = network.training_phases()
    steps = max(recipe.steps // len(stages), 1)
    found = [
        Phase(name, part, steps, recipe.learning_rate, partial(training_loss, model), validation_loss(model))
        for name, model, part in stages
    ]
    return (
        [*found, _calibrating(network, training, protocols, recipe, device)] if isinstance(network, Refiner) else found
    )


def _calibrating(
    network: Refiner, heads: list[Head], protocols: Protocols, recipe: Recipe, device: torch.device
) -> Phase:
    calibration = network.calibration
    assert calibration is not None

    @cache
    def groups() -> list[pairs.Group]:
        """Drawn once the layers have been trained, and as inference will run them."""
        network.eval().set_precision(None)
        seeds = (
            np.random.default_rng([recipe.seed, 1, n])
            for n in range(min(recipe.steps // 2 + 1, network.calibration_patches))
        )
        return [pairs.draw_group(network, heads, protocols, rng, device, n % 12 == 11) for n, rng in enumerate(seeds)]

    def step(rng: np.random.Generator) -> Tensor:
        return pairs.loss(
            calibration, [groups()[n] for n in rng.integers(len(groups()), size=GROUPS_A_STEP)], rng, pairs.Weights()
        )

    return Phase("calibration", calibration, min(4 * recipe.steps, CALIBRATION_STEPS), 3e-3, step)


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
