"""Plots of a scan's directions and motion, drawn without pyplot so that no global state or display is needed."""

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from dtidl_bids.base.types import Array
from dtidl_bids.core.gradients import Gradients
from dtidl_bids.reports.figures import WIDTH_INCHES

AXIS_COLOURS = ("#c0392b", "#1e8449", "#2166ac")
# As many as the legend has room for. More shells share colours.
MAX_COLOURS = 9


def scheme_plot(gradients: Gradients) -> Figure:
    """The upper half of the sphere from above, in an equal-area projection, with a colour for each shell."""
    figure = Figure(figsize=(2.6, 2.7), layout="constrained")
    axis = figure.add_subplot(projection="polar")
    shells = gradients.shells()
    if len(shells) > MAX_COLOURS:
        shells = [np.concatenate([shells[n] for n in part]) for part in np.array_split(range(len(shells)), MAX_COLOURS)]
    for shell in shells:
        x, y, z = (gradients.bvecs[shell] * np.where(gradients.bvecs[shell, 2:] < 0, -1, 1)).T
        bvals = gradients.bvals[shell]
        label = f"{bvals.mean():.0f}" if len(gradients[shell].shells()) == 1 else f"{bvals.min():.0f}+"
        axis.scatter(np.arctan2(y, x), np.sqrt((1 - z).clip(0)), 16, label=label, clip_on=False)
    axis.set(
        ylim=(0, 1), yticks=[0.366, 0.707], yticklabels=[], xticks=np.arange(4) * np.pi / 2, xticklabels=list("LARP")
    )
    axis.tick_params(pad=-2, labelsize=8)
    figure.legend(loc="outside lower center", ncols=3, fontsize=8, frameon=False, handletextpad=0, columnspacing=0.5)
    return figure


def motion_plot(motion: Array, displacement: Array, run_starts: Array, dropped: Array) -> Figure:
    """`dropped` is (volumes, slices)."""
    figure = Figure(figsize=(WIDTH_INCHES, 5.6), layout="constrained")
    axes = figure.subplots(4, sharex=True)
    for axis, values, label in zip(
        axes, (motion[:, :3], np.degrees(motion[:, 3:])), ("shift (mm)", "turn (°)"), strict=False
    ):
        for trace, colour, name in zip(values.T, AXIS_COLOURS, ("x (right)", "y (front)", "z (up)"), strict=True):
            axis.plot(trace, color=colour, label=name, linewidth=1.3)
        reach = max(np.abs(values).max() * 1.1, 1.0)
        axis.set(ylabel=label, ylim=(-reach, reach))
    axes[0].legend(ncols=3, frameon=False, loc="lower left", bbox_to_anchor=(0, 1))
    axes[2].bar(range(len(displacement)), displacement, color="#566573")
    axes[2].set(ylabel="FD (mm)", ylim=(0, max(displacement.max() * 1.1, 1.0)))
    axes[3].imshow(
        dropped.T,
        aspect="auto",
        origin="lower",
        cmap=ListedColormap(["#f4f6f7", "#c0392b"]),
        vmin=0,
        vmax=1,
        interpolation="none",
    )
    axes[3].set_ylabel("dropped slices")
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
        for start in run_starts:
            axis.axvline(start - 0.5, color="grey", linestyle=":")
    axes[-1].set(xlabel="volume", xlim=(-0.5, len(motion) - 0.5))
    axes[-1].xaxis.get_major_locator().set_params(integer=True)
    return figure
