"""Finding slices that lost signal to motion during their diffusion encoding, and replacing them.

Slices are judged and replaced as they were acquired, before any resampling spreads them.
"""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from nibabel.affines import apply_affine
from torch import Tensor

from dtidl_bids.base.types import Array
from dtidl_bids.compute import sampling
from dtidl_bids.compute.device import as_float, map_chunks
from dtidl_bids.core.frames import voxel_sizes
from dtidl_bids.preproc import prediction
from dtidl_bids.preproc.geometry import Pose
from dtidl_bids.preproc.series import Series

Z_THRESHOLD = 4.0
# The least loss, as a log ratio, that counts. A shell's mean knows nothing of direction, so it needs more.
MIN_LOSS = 0.06
MIN_LOSS_AGAINST_MEAN = 0.15
MIN_BRAIN_AREA_MM2 = 1500.0
MIN_VOLUMES_TO_JUDGE = 4


def replaceable(series: Series) -> Array:
    """For each volume, whether its shell has directions enough to predict it."""
    enough = np.zeros(len(series), dtype=bool)
    for shell in series.gradients.shells():
        enough[shell] = len(shell) >= prediction.MIN_VOLUMES
    return enough


def find_dropouts(series: Series, repaired: Series, poses: list[Pose], mask: Array) -> tuple[Array, Series]:
    """Which slices of `series` dropped out, as (volumes, slices), and the series with those predicted.

    Predictions are made from `repaired`: the series itself at first, and then the last result, so that one
    dropout does not spoil the prediction of another.
    """
    slices = max(
        volume.shape[view.encoding.slice_axis] for volume, view in zip(series.volumes, series.views, strict=True)
    )
    dropped, volumes = np.zeros((len(series), slices), dtype=bool), list(series.volumes)
    brain = as_float(mask, series.device)
    for shell in series.gradients.shells():
        if len(shell) < MIN_VOLUMES_TO_JUDGE:
            continue
        predicted = _predict(repaired, poses, shell, brain)
        losses = np.full((len(shell), slices), np.nan)
        judge = partial(_slice_ratios, series, poses, brain)
        for row, ratios in enumerate(map_chunks(judge, zip(shell, predicted, strict=True), series.device)):
            losses[row, : len(ratios)] = -np.log(ratios.clip(1e-3))
        gains = _median(losses, axis=1)
        least = MIN_LOSS if len(shell) >= prediction.MIN_VOLUMES else MIN_LOSS_AGAINST_MEAN
        dropped[shell] = _stand_out(losses - gains, least)
        for row, number in enumerate(shell):
            if dropped[number].any():
                expected = predicted[row] * float(np.exp(-gains[row, 0]))
                volumes[number] = _fill(series, number, poses[number], expected, np.flatnonzero(dropped[number]))
        # Or two shells are held at once.
        del predicted
    return dropped, replace(series, volumes=volumes)


def _predict(series: Series, poses: list[Pose], shell: Array, brain: Tensor) -> Tensor:
    placed = series.preview(shell, poses)
    levels = (placed.flatten(1) @ brain.flatten() / brain.sum()).clamp(min=1e-12)
    mixing = as_float(prediction.from_neighbours(series.in_head_axes(poses).bvecs[shell]), series.device) / levels
    for plane in placed.unbind(dim=1):
        plane.copy_(torch.tensordot(mixing, plane, dims=1))
    return placed


def _slice_ratios(series: Series, poses: list[Pose], brain: Tensor, case: tuple[int, Tensor]) -> Array:
    """Measured over predicted signal in each slice's brain; NaN where it holds too little."""
    number, predicted = case
    volume, view, pose = series.volumes[number], series.views[number], poses[number]
    sizes, in_plane = voxel_sizes(view.from_voxels), view.encoding.in_plane_axes
    stride = tuple(max(int(4 / sizes[axis]), 1) if axis in in_plane else 1 for axis in range(3))
    box = _in_plane_box(series, number, pose, stride)
    voxels = sampling.grid_points(volume[box].shape, series.device) * as_float(np.array(stride), series.device)
    voxels += as_float(np.array([part.start for part in box]), series.device)
    points, jacobian = view.trace_back(pose, voxels, series.space, series.fields[number])
    expected, in_brain = series.space.sample(torch.stack([predicted, brain]), points)
    # Where signal piles up or is drawn out, the prediction is poor.
    usable = (in_brain > 0.9) & ((jacobian - 1).abs() < 0.5)
    usable &= sampling.inside(series.space.to_voxels(points), series.space.shape)
    measured = volume[box] * jacobian
    ratios = (measured * usable).sum(dim=in_plane) / (expected * usable).sum(dim=in_plane).clamp(min=1e-12)
    area = usable.sum(dim=in_plane) * float((sizes * stride)[list(in_plane)].prod())
    return torch.where(area >= MIN_BRAIN_AREA_MM2, ratios, torch.nan).cpu().numpy()


def _in_plane_box(series: Series, number: int, pose: Pose, stride: tuple[int, ...]) -> tuple[slice, ...]:
    """The part of each of a volume's slices that the reference grid falls on."""
    view, space = series.views[number], series.space
    corners = np.array(list(itertools.product(*((0, length - 1) for length in space.shape))))
    voxels = apply_affine(np.linalg.inv(view.from_voxels) @ pose.stretch @ pose.rigid @ space.from_voxels(), corners)
    return tuple(
        slice(max(int(low), 0) // step * step, max(int(high) + 2, 1), step)
        if axis in view.encoding.in_plane_axes
        else slice(0, None)
        for axis, (low, high, step) in enumerate(zip(voxels.min(axis=0), voxels.max(axis=0), stride, strict=True))
    )


def _median(values: Array, axis: int | None = None) -> Array:
    return np.ma.filled(np.ma.median(np.ma.masked_invalid(values), axis=axis, keepdims=True), 0.0)


def _stand_out(losses: Array, least: float) -> Array:
    """Losses beyond the robust spread of their slice position, and of all slices."""
    excess = losses - _median(losses, axis=0)
    spread = 1.4826 * _median(np.abs(excess))
    if len(losses) >= prediction.MIN_VOLUMES:
        spread = np.maximum(spread, 1.4826 * _median(np.abs(excess), axis=0))
    return excess > np.maximum(Z_THRESHOLD * spread, least)


def _fill(series: Series, number: int, pose: Pose, expected: Tensor, slices: Array) -> Tensor:
    volume, view = series.volumes[number], series.views[number]
    axis, chosen = view.encoding.slice_axis, torch.as_tensor(slices, device=series.device)
    voxels = sampling.grid_points(volume.shape, series.device).index_select(axis, chosen)
    points, jacobian = view.trace_back(pose, voxels, series.space, series.fields[number])
    there = series.space.to_voxels(points)
    values = sampling.cubic(expected, there).clamp(min=0) / jacobian
    # Beside the grid nothing is predicted. Above and below it, its outermost slice serves.
    there[..., axis] = 0
    values = torch.where(sampling.inside(there, series.space.shape), values, volume.index_select(axis, chosen))
    return volume.index_copy(axis, chosen, values)
