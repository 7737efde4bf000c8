"""Estimating head motion and eddy currents.

Volumes are compared only with others of their own shell: first with the shell's mean, then, where there are
enough, with a prediction of their own contrast. Each shell as a whole is then tied to the b0 images by its edges.
Where b rises in small steps, neighbouring shells count as one.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dtidl_bids.base.types import Array
from dtidl_bids.compute import sampling
from dtidl_bids.compute.device import as_float, compiled_serves, kernels, map_chunks
from dtidl_bids.compute.filters import gaussian
from dtidl_bids.compute.rigid import rigid_matrix
from dtidl_bids.core.frames import voxel_sizes
from dtidl_bids.preproc import prediction
from dtidl_bids.preproc.contrasts import register_contrasts
from dtidl_bids.preproc.geometry import Pose
from dtidl_bids.preproc.series import Series

# A thinner slab cannot show rotation out of its plane.
MIN_SLICES = 8
# Prior standard deviation of an eddy-current shear or scale, and how many points count as one measurement.
EDDY_PRIOR = 0.01
POINTS_PER_SAMPLE = 20
TEMPLATE_VOLUMES = 16
# The corners of a tetrahedron give a value and its slope in four look-ups. They lie this many voxels out.
CORNERS, REACH = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]), 0.4


@dataclass(frozen=True)
class Level:
    sigma_mm: float
    points: int
    iterations: int
    eddy: bool = True
    own_contrast: bool = False


COARSE = (Level(6.0, 4000, 12, eddy=False), Level(3.0, 10000, 8))
FINE = (Level(1.5, 30000, 6),)
FINEST = (Level(1.5, 30000, 5, own_contrast=True),)
# A level ends early once no volume moves further in a step, as a share of its blur.
SETTLED = 0.015


def estimate_motion(series: Series, mask: Array, rng: np.random.Generator) -> list[Pose]:
    """Each volume's pose relative to the first b0. `mask` is a rough brain mask on the reference grid."""
    poses = _refine(series, [Pose.still()] * len(series), mask, COARSE, (5.0, 2.5), rng)
    return _refine(series, poses, mask, FINE + FINEST, (1.5,), rng)


def polish_motion(series: Series, poses: list[Pose], mask: Array, rng: np.random.Generator) -> list[Pose]:
    """Improve poses that are nearly right, as after dropouts have been replaced."""
    return _refine(series, poses, mask, FINE + FINEST, (1.5,), rng)


def _refine(
    series: Series,
    poses: list[Pose],
    mask: Array,
    levels: tuple[Level, ...],
    tie_sigmas_mm: tuple[float, ...],
    rng: np.random.Generator,
) -> list[Pose]:
    poses, b0 = list(poses), np.flatnonzero(series.gradients.is_b0)
    points = {level: series.space.draw_points(mask, level.points, rng, series.device) for level in levels}
    for group in (b0, *series.gradients.bands(prediction.MIN_VOLUMES)):
        is_b0 = group is b0
        predictable = not is_b0 and len(group) >= prediction.MIN_VOLUMES
        for level in levels:
            if len(group) > 1 and (predictable or not level.own_contrast):
                _align_group(series, poses, group, points[level], replace(level, eddy=level.eddy and not is_b0))
        template = series.preview(group[:: -(-len(group) // TEMPLATE_VOLUMES)], poses).mean(dim=0)
        if is_b0:
            reference = template
        else:
            tie, _ = register_contrasts(reference, template, series.space, mask, tie_sigmas_mm, rng)
            for number in group:
                poses[number] = poses[number].after(tie)
    return poses


def _align_group(series: Series, poses: list[Pose], group: Array, points: Tensor, level: Level) -> None:
    """Gauss-Newton steps of all volumes toward each other; `poses` is updated in place."""
    fields = series.fields_at(points)
    is_b0 = bool(series.gradients.is_b0[group[0]])

    def smooth(number: int) -> Tensor:
        return gaussian(series.volumes[number], list(level.sigma_mm / voxel_sizes(series.views[number].from_voxels)))

    smoothed = dict(zip(group, map_chunks(smooth, group, series.device), strict=True))

    def observe(number: int) -> Tensor:
        return _observe(series, number, smoothed[number], poses[number], points, fields[number])

    for _ in range(level.iterations):
        observed = torch.stack(list(map_chunks(observe, group, series.device)))
        bvecs = series.in_head_axes(poses).bvecs[group]
        mixing = prediction.from_neighbours(bvecs) if level.own_contrast else prediction.from_mean(len(group))
        residuals, slopes, weights = _compare(observed, as_float(mixing, series.device))
        # Each volume aims at where the others were; a full step would make two of them swap places.
        damping = 0.7 if level.own_contrast else 1 - 1 / len(group)
        before = [poses[number] for number in group]
        for row, number in enumerate(group):
            axes = series.views[number].eddy_axes if level.eddy else np.zeros((0, 3))
            poses[number] = _step(poses[number], axes, points, residuals[row], slopes[row], weights[row], damping)
        if is_b0:
            origin = np.linalg.inv(poses[group[0]].rigid)
            for number in group:
                poses[number] = poses[number].after(origin)
        elif level.eddy:
            _remove_common_eddy(series, poses, group)
        if max(map(_apart_mm, before, (poses[number] for number in group))) < SETTLED * level.sigma_mm:
            break


def _apart_mm(first: Pose, second: Pose) -> float:
    """About, in the root mean square over a brain."""
    return float(np.linalg.norm((first.stretch @ first.rigid - second.stretch @ second.rigid) * [35, 35, 35, 1]))


def _observe(series: Series, number: int, volume: Tensor, pose: Pose, points: Tensor, field: Tensor | None) -> Tensor:
    """(5, points): the corrected value, its slope per mm in the head's axes, and 1 where the point is in view."""
    view = series.views[number]
    along_head = pose.rigid[:3, :3].T @ np.linalg.inv(view.from_voxels[:3, :3]).T @ CORNERS.T / (4 * REACH)
    to_slope = np.r_[np.full((1, 4), 0.25), along_head].astype(np.float32)
    if compiled_serves(volume):
        where, planar = view.fused(pose, field, np.eye(4)), points.T.contiguous().numpy()
        return torch.from_numpy(kernels("preproc").observe(volume.numpy(), planar, *where, to_slope, REACH))
    voxels, jacobian = view.locate(pose, points, field)
    corners = as_float(REACH * CORNERS.T, points.device)[..., None]
    values = sampling.linear(volume, (voxels.T[:, None] + corners).movedim(0, -1))
    measured = as_float(to_slope, points.device) @ values * jacobian
    return torch.cat([measured, sampling.inside(voxels, volume.shape, margin=-0.5)[None]])


def _compare(observed: Tensor, mixing: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each volume's residual against its prediction, the prediction's slope, and robust weights."""
    measured, seen = observed[:, :4], observed[:, 4]
    seen_by = seen.sum(dim=0)
    typical = (measured[:, 0] * seen).sum(dim=0) / seen_by.clamp(min=1)
    bright = typical > typical.median()
    ratios = torch.where(seen[:, bright] > 0, measured[:, 0, bright] / typical[bright], torch.nan)
    measured = measured / ratios.nanmedian(dim=1).values.nan_to_num(1.0).clamp(min=0.05)[:, None, None]
    mean = (measured * seen[:, None]).sum(dim=0) / seen_by.clamp(min=1)
    predicted = torch.tensordot(mixing, torch.where(seen[:, None] > 0, measured, mean), dims=1)
    residuals = measured[:, 0] - predicted[:, 0]
    # Where volumes differ whatever their pose (fibres, pulsation), a point says little about the pose.
    spread = (residuals.abs() * seen).sum(dim=0) / seen_by.clamp(min=1)
    variance = spread.square() + spread.median().square() + (1e-3 * typical.median()).square() + 1e-20
    weights = seen * (seen_by > len(seen) / 2) / (variance + residuals.square() / 4)
    return residuals, (predicted[:, 1:] + measured[:, 1:]) / 2 if len(seen) < 4 else predicted[:, 1:], weights


def _step(
    pose: Pose, axes: Array, points: Tensor, residual: Tensor, slope: Tensor, weight: Tensor, damping: float
) -> Pose:
    """One weighted Gauss-Newton step in the rigid parameters and the eddy terms along `axes`."""
    rigid = as_float(pose.rigid, points.device)
    moved = sampling.transform(rigid, points).T
    along_axes = as_float(axes, points.device) @ rigid[:3, :3] @ slope
    columns = torch.cat(
        [slope, torch.linalg.cross(points.T, slope, dim=0), (along_axes[:, None] * moved).flatten(0, 1)]
    )
    weighted = columns * (weight / POINTS_PER_SAMPLE)
    hessian, pull = (weighted @ columns.T).cpu().double().numpy(), (weighted @ residual).cpu().double().numpy()
    prior = np.r_[np.zeros(6), np.full(3 * len(axes), EDDY_PRIOR**-2)]
    current = np.r_[np.zeros(6), (axes @ pose.eddy).ravel()]
    # A weak pull toward no change keeps a blank volume where it is.
    inertia = np.r_[np.full(3, 0.1), np.full(3 + 3 * len(axes), 300.0)]
    change = -damping * np.linalg.solve(hessian + np.diag(prior + inertia), pull + prior * current)
    return Pose(pose.rigid @ rigid_matrix(change), pose.eddy + axes.T @ change[6:].reshape(-1, 3))


def _remove_common_eddy(series: Series, poses: list[Pose], group: Array) -> None:
    """Volumes show only their differences. Eddy currents are linear in the gradient, which fixes the rest."""
    encodings = [series.views[number].encoding for number in group]
    signs = np.array([encoding.polarity or 1 for encoding in encodings])
    design = np.c_[np.ones(len(group)), series.gradients.bvecs[group] * signs[:, None]]
    terms = np.stack([poses[number].eddy.ravel() for number in group])
    common = np.linalg.solve(design.T @ design + np.diag([0, 0.3, 0.3, 0.3]), design.T @ terms)[0].reshape(3, 3)
    for number in group:
        axes = series.views[number].eddy_axes
        poses[number] = replace(poses[number], eddy=poses[number].eddy - axes.T @ axes @ common)
