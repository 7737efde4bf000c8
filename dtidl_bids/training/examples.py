"""What a network learns from: real pairs, in which some directions of a scan must predict the rest, and simulations."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from dtidl_bids.base.types import Array
from dtidl_bids.core.gradients import Gradients, condition_number
from dtidl_bids.core.volume import Volume
from dtidl_bids.estimators.parameters import Measurement, from_tensors
from dtidl_bids.estimators.wlls import wlls
from dtidl_bids.training.acquisition import DENOISED_FROM, Scene, draw_head, draw_table, measured, simulated
from dtidl_bids.training.anatomy import log_uniform
from dtidl_bids.training.changes import Change, draw_change
from dtidl_bids.training.disease import draw_disease
from dtidl_bids.training.heads import Head

REAL_SHARE = 0.6
DISEASED_SHARE = 0.3
# The fewest directions that make a real pair's target.
MIN_LEFT = 6


@dataclass(frozen=True)
class Batch:
    """`truth` is smooth, and `target` is what is learned. In a real pair it has noise, but not the input's."""

    measurement: Measurement
    truth: Tensor
    target: Tensor
    emphasis: Tensor
    real: bool


@dataclass(frozen=True)
class Protocols:
    """The numbers of directions to draw from, or a site's own table with its b0 volumes first.

    `lesion_shapes` are real masks for the simulated disease.
    """

    fewest: int
    most: int
    table: Gradients | None = None
    real_pairs: bool = True
    lesion_shapes: tuple[Volume, ...] = ()

    def count(self, rng: np.random.Generator, most: int = 1000) -> int:
        most = min(most, self.most)
        return 6 if rng.random() < 0.65 or most < 7 else int(log_uniform(rng, 7, most + 1))

    def tables(self, number: int, rng: np.random.Generator, fewest: int = 1) -> list[Gradients]:
        if self.table is not None:
            # Motion correction turns each vector a little.
            turns = rng.normal(0, 0.02, (number, len(self.table), 3))
            return [self.table.rotated(Rotation.from_rotvec(turn).as_matrix()) for turn in turns]
        count = (
            int(rng.choice([3, 3, 3, 4, 5]))
            if max(self.fewest, fewest) < 6 and rng.random() < 0.15
            else self.count(rng)
        )
        b0_count = 1 if rng.random() < 0.7 else int(rng.integers(2, 5))
        return [draw_table(count, b0_count, rng) for _ in range(number)]

    def real_heads(self, heads: list[Head], rng: np.random.Generator) -> list[Head]:
        """Those to take a real pair from; none if it is a simulation's turn."""
        wanted = self.real_pairs and self.table is None and rng.random() < REAL_SHARE
        return [head for head in heads if wanted and head.signal is not None]


def spare_directions(head: Head) -> int:
    return int((~head.gradients.is_b0).sum()) - MIN_LEFT


def short_scan(table: Gradients, count: int, rng: np.random.Generator) -> Array:
    """One b0, and `count` directions that give a tensor and leave one."""
    draws = rng.permuted(np.tile(np.flatnonzero(~table.is_b0), (int(rng.choice([40, 300])), 1)), axis=1)
    costs = condition_number(table.bvecs[draws[:, :count]]) + 0.5 * condition_number(table.bvecs[draws[:, count:]])
    return np.r_[rng.choice(np.flatnonzero(table.is_b0)), draws[costs.argmin(), :count]]


def draws_denoising(volumes: int, rng: np.random.Generator) -> bool:
    return volumes >= DENOISED_FROM and rng.random() < 0.6


def perhaps_diseased(scene: Scene, protocols: Protocols, rng: np.random.Generator) -> Scene:
    if rng.random() >= DISEASED_SHARE:
        return scene
    disease = draw_disease(scene.patch, protocols.lesion_shapes, rng)
    return scene.changed(Change(disease, torch.zeros_like(scene.patch.mask)))


def draw_batch(
    heads: list[Head],
    protocols: Protocols,
    size: int,
    shape: tuple[int, ...],
    rng: np.random.Generator,
    device: torch.device,
) -> Batch:
    if real := protocols.real_heads(heads, rng):
        count = protocols.count(rng, spare_directions(draw_head(real, rng)))
        able = [head for head in real if spare_directions(head) >= count]
        scenes = [measured(draw_head(able, rng), shape, rng) for _ in range(size)]
        volumes = [short_scan(scene.table, count, rng) for scene in scenes]
        departures = [_departure_of_the_rest(scene, short) for scene, short in zip(scenes, volumes, strict=True)]
    else:
        scenes = [simulated(draw_head(heads, rng), table, shape, rng) for table in protocols.tables(size, rng)]
        volumes = [np.arange(len(scene.table)) for scene in scenes]
        departures = [torch.zeros_like(scene.patch.parameters) for scene in scenes]
    scenes = [perhaps_diseased(scene, protocols, rng) for scene in scenes]
    changes = [draw_change(s.patch, rng) if rng.random() < 0.55 else Change.none(s.patch) for s in scenes]
    scenes = [scene.changed(change) for scene, change in zip(scenes, changes, strict=True)]
    scans = [
        s.scanned(short, not real and draws_denoising(len(short), rng))
        for s, short in zip(scenes, volumes, strict=True)
    ]
    truth = torch.stack([scene.patch.parameters for scene in scenes])
    return Batch(
        stacked(scans, device),
        truth.to(device),
        (truth + torch.stack(departures)).to(device),
        torch.stack([change.emphasis for change in changes]).to(device),
        bool(real),
    )


def stacked(scans: list[Measurement], device: torch.device) -> Measurement:
    def join(name: str) -> Tensor:
        return torch.cat([getattr(scan, name) for scan in scans]).to(device)

    return Measurement(
        join("signal"), join("design"), join("directions"), join("mask"), scans[0].b0_count, join("voxel_sizes")
    )


def _departure_of_the_rest(scene: Scene, short: Array) -> Tensor:
    """A fit of the volumes that the input lacks, less the smooth truth. A lone b0 is shared with the input."""
    table, shape = scene.table, scene.signal.shape[1:]
    rest = np.setdiff1d(np.arange(len(table)), short[int(table.is_b0.sum() == 1) :])
    tensors, s0 = wlls(scene.signal[rest].flatten(1).T.clamp(min=0.02).numpy(), table[rest])
    fitted = torch.as_tensor(from_tensors(tensors, s0, table.mean_b).T, dtype=torch.float32).unflatten(1, shape)
    return (fitted - scene.patch.parameters).clamp(-2, 2)
