"""The runs of one scan, seen as one series of volumes in the space of the first."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dtidl_bids.base.types import Array
from dtidl_bids.compute import sampling
from dtidl_bids.compute.device import CPU, as_float, compiled_serves, kernels, map_chunks
from dtidl_bids.core.frames import array_to_scanner, same_grid
from dtidl_bids.core.gradients import Gradients, join
from dtidl_bids.core.scan import Scan, run_numbers
from dtidl_bids.preproc.geometry import Pose, Space, View

# A voxel that left the field of view in more of the volumes than this holds too little that was measured.
MAX_UNSEEN_SHARE = 0.15
# In Hz on the first run's grid: one for all runs, or one for each.
RunFields = Array | list[Array | None] | None


@dataclass(frozen=True, eq=False)
class Series:
    space: Space
    volumes: list[Tensor]
    views: list[View]
    gradients: Gradients  # along scanner axes
    fields: list[Tensor | None]  # for each volume, (4, X, Y, Z): Hz and its slope

    @classmethod
    def of(cls, runs: list[Scan], field_hz: RunFields = None, device: torch.device = CPU) -> "Series":
        space = Space(runs[0].data.shape[:3], runs[0].affine)
        views = [View(space.from_voxels(run.affine), run.encoding) for run in runs]
        each = field_hz if isinstance(field_hz, list) else [field_hz] * len(runs)
        fields = {id(hz): None if hz is None else space.with_slope(as_float(hz, device)) for hz in each}
        return cls(
            space,
            [volume for run in runs for volume in as_float(np.moveaxis(run.data, 3, 0), device)],
            [views[number] for number in run_numbers(runs)],
            join([run.gradients.rotated(array_to_scanner(run.affine)) for run in runs]),
            [fields[id(each[number])] for number in run_numbers(runs)],
        )

    def __len__(self) -> int:
        return len(self.volumes)

    @property
    def device(self) -> torch.device:
        return self.volumes[0].device

    def within(self, box: tuple[slice, ...]) -> "Series":
        """With a part of the reference grid. The volumes stay whole, and poses mean the same."""
        cut = {id(field): field[(slice(None), *box)].contiguous() for field in self.fields if field is not None}
        return replace(self, space=self.space.part(box), fields=[cut.get(id(field)) for field in self.fields])

    def fields_at(self, points: Tensor) -> list[Tensor | None]:
        distinct = {id(field): field for field in self.fields if field is not None}
        sampled = {key: self.space.sample(field, points) for key, field in distinct.items()}
        return [sampled.get(id(field)) for field in self.fields]

    def in_head_axes(self, poses: list[Pose]) -> Gradients:
        """The table as the head felt it: a gradient turns against the head's rotation."""
        return self.gradients.rotated(np.stack([pose.rigid[:3, :3].T for pose in poses]))

    def preview(self, numbers: Array, poses: list[Pose]) -> Tensor:
        """Some volumes on the reference grid, by quick trilinear interpolation."""
        placed = torch.empty((len(numbers), *self.space.shape), device=self.device)
        list(
            map_chunks(
                lambda row: self.place(numbers[row], poses[numbers[row]], placed[row]), range(len(numbers)), self.device
            )
        )
        return placed

    def place(self, number: int, pose: Pose, out: Tensor, seen: Tensor | None = None) -> None:
        """Fill `out` with a volume on the reference grid. With `seen` to fill too, it is by cubic splines.

        A spline would ring without end into what the scanner left empty, so that stays zero.
        """
        volume, view, field = self.volumes[number], self.views[number], self.fields[number]
        if compiled_serves(volume):
            spline = volume.new_empty((0, 0, 0)) if seen is None else sampling.spline_of(volume)
            marks = np.zeros((0, 0, 0), dtype=bool) if seen is None else seen.numpy()
            where = view.fused(pose, field, self.space.from_voxels())
            kernels("preproc").place_volume(volume.contiguous().numpy(), spline.numpy(), *where, out.numpy(), marks)
            return
        points = self.space.to_points(sampling.grid_points(self.space.shape, self.device))
        voxels, jacobian = view.locate(pose, points, field)
        values = sampling.linear(volume, voxels)
        if seen is not None:
            values[values != 0] = sampling.cubic(volume, voxels[values != 0]).clamp(min=0)
            seen.copy_(sampling.inside(voxels, volume.shape, margin=1.0))
        out.copy_(values * jacobian)


def resample(series: Series, poses: list[Pose], like: Scan) -> tuple[Scan, Array]:
    """The one interpolation that undoes field, motion and eddy currents, and the voxels that stayed in view."""
    space = series.space

    def correct(number: int) -> tuple[Tensor, Tensor]:
        volume, view, pose = series.volumes[number], series.views[number], poses[number]
        unmoved = series.fields[number] is None and np.allclose(pose.rigid, np.eye(4)) and not pose.eddy.any()
        if unmoved and same_grid(volume.shape, view.from_voxels, space.shape, space.from_voxels()):
            return volume, torch.ones_like(volume, dtype=torch.bool)
        corrected, seen = volume.new_empty(space.shape), volume.new_empty(space.shape, dtype=torch.bool)
        series.place(number, pose, corrected, seen)
        return corrected, seen

    data = np.empty((len(series), *space.shape), dtype=np.float32)
    unseen = {view: np.zeros(space.shape, dtype=np.int32) for view in series.views}
    for number, (volume, seen) in enumerate(map_chunks(correct, range(len(series)), series.device)):
        data[number] = volume.cpu().numpy()
        unseen[series.views[number]] += ~seen.cpu().numpy()
    # However short a run is, what it never saw would be filled with its outermost slice.
    in_view = [np.sum(list(unseen.values()), axis=0) <= MAX_UNSEEN_SHARE * len(data)]
    in_view += [count < series.views.count(view) for view, count in unseen.items()]
    gradients = series.in_head_axes(poses).rotated(array_to_scanner(space.affine).T)
    return Scan(np.moveaxis(data, 0, 3), space.affine, gradients, like.encoding), np.all(in_view, axis=0)
