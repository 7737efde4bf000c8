"""The built-in correction: motion, eddy currents and dropouts, then one resampling with the field."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from dtidl_bids.base.types import Array
from dtidl_bids.compute.device import CPU
from dtidl_bids.compute.tiling import bounding_box
from dtidl_bids.core.scan import Scan
from dtidl_bids.preproc import dropouts
from dtidl_bids.preproc.eddy_shift import eddy_shift
from dtidl_bids.preproc.geometry import Pose
from dtidl_bids.preproc.motion import estimate_motion, polish_motion
from dtidl_bids.preproc.series import RunFields, Series, resample

FD_RADIUS_MM = 50.0
# Around the brain: motion and dropouts are worked out within this box alone.
MARGIN_MM = 14.0


@dataclass(frozen=True, eq=False)
class Alignment:
    """What either back end yields. Motion and dropouts are None where motion was not estimated."""

    scan: Scan
    in_view: Array
    motion: Array | None = None  # (volumes, 6): mm, then a rotation vector in radians, along scanner axes
    dropped: Array | None = None  # (volumes, slices)
    replaced: Array | None = None  # (volumes,): whether its dropouts were replaced, or only flagged
    contrast_to_noise: Array | None = None
    notes: tuple[str, ...] = ()
    # Those of `dropped` that lost less than the built-in method counts. eddy has no such floor.
    slight: Array | None = None

    def comparable(self) -> "Alignment":
        """With the dropouts that either method would count, so that one limit serves both."""
        if self.dropped is None or self.slight is None:
            return self
        return replace(self, dropped=self.dropped & ~self.slight)


def correct(
    runs: list[Scan], mask: Array, field_hz: RunFields = None, seed: int = 0, device: torch.device = CPU
) -> Alignment:
    """`mask` and `field_hz` are on the first run's grid, which the result is on too."""
    rng = np.random.default_rng(seed)
    whole, box = Series.of(runs, field_hz, device), bounding_box(mask, round(MARGIN_MM / runs[0].voxel_sizes.min()))
    series, mask = whole.within(box), mask[box]
    poses = estimate_motion(series, mask, rng)
    dropped, repaired = dropouts.find_dropouts(series, series, poses, mask)
    if dropped.any():
        _, repaired = dropouts.find_dropouts(series, repaired, poses, mask)
        poses = polish_motion(repaired, poses, mask, rng)
        dropped, repaired = dropouts.find_dropouts(series, repaired, poses, mask)
    enough = dropouts.replaceable(series)
    volumes = [(repaired if enough[number] else series).volumes[number] for number in range(len(series))]
    scan, in_view = resample(replace(whole, volumes=volumes), poses, runs[0])
    return Alignment(scan, in_view, _head_motion(series, poses), dropped, enough)


def _head_motion(series: Series, poses: list[Pose]) -> Array:
    """Without the shifts that eddy currents explain, which FSL's eddy leaves out too."""
    motion = np.stack([pose.parameters for pose in poses])
    for view in dict.fromkeys(series.views):
        run = np.flatnonzero([other is view for other in series.views])
        for axis in view.eddy_axes:
            motion[run, :3] -= np.outer(eddy_shift(motion[run, :3] @ axis, series.gradients[run]), axis)
    return motion


def merge(runs: list[Scan], field_hz: RunFields = None, device: torch.device = CPU) -> Alignment:
    """Join runs through scanner space, taking the head to have been still."""
    if len(runs) == 1 and field_hz is None:
        return Alignment(runs[0], np.ones(runs[0].data.shape[:3], dtype=bool))
    series = Series.of(runs, field_hz, device)
    return Alignment(*resample(series, [Pose.still()] * len(series), runs[0]))


def framewise_displacement(motion: Array, run_numbers: Array) -> Array:
    """Power et al. 2012, in mm; zero where a run starts.

    >>> framewise_displacement(np.array([[0, 0, 0, 0, 0, 0], [1, 0, 0, 0.01, 0, 0]]), np.array([0, 0]))
    array([0. , 1.5])
    """
    steps = np.abs(np.diff(motion, axis=0)) @ np.repeat([1.0, FD_RADIUS_MM], 3)
    return np.r_[0.0, steps * (np.diff(run_numbers) == 0)]
