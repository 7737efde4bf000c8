"""The page of `dtidl evaluate`."""

import numpy as np
from matplotlib.figure import Figure

from dtidl_bids.base.types import Array
from dtidl_bids.reports.figures import WIDTH_INCHES

# Key, heading and format of each column shown.
STUDY_COLUMNS = (
    ("worth", "worth, in directions", "{:.1f}"),
    ("diffuse_fa_kept", "diffuse FA change kept", "{:.0%}"),
    ("focal_fa_kept", "focal FA change kept", "{:.0%}"),
    ("focal_md_kept", "focal MD change kept", "{:.0%}"),
    ("noise_shift_wm_fa", "noise shifts white-matter FA", "{:+.1%}"),
    ("noise_shift_wm_md", "noise shifts white-matter MD", "{:+.1%}"),
    ("noise_shift_gm_fa", "noise shifts grey-matter FA", "{:+.1%}"),
)
COLUMNS = (
    ("fa_mae", "FA error", "{:.3f}"),
    ("fa_wm_bias", "FA bias", "{:+.1%}"),
    ("fa_psnr", "FA PSNR", "{:.1f}"),
    ("fa_ssim", "FA SSIM", "{:.3f}"),
    ("fa_nrmse", "FA NRMSE", "{:.3f}"),
    ("md_mae", "MD error", "{:.3f}"),
    ("md_wm_bias", "MD bias", "{:+.1%}"),
    ("md_psnr", "MD PSNR", "{:.1f}"),
    ("md_ssim", "MD SSIM", "{:.3f}"),
    ("md_nrmse", "MD NRMSE", "{:.3f}"),
    ("angle", "angle (°)", "{:.1f}"),
    ("signal", "signal", "{:.3f}"),
)


def bland_altman(estimates: dict[str, Array], reference: Array, label: str, top: float, reach: float) -> Figure:
    """One panel an estimator, with the mean difference and the 95% limits of agreement."""
    figure = Figure(figsize=(WIDTH_INCHES, 2.1), layout="constrained")
    panels = figure.subplots(1, len(estimates), sharey=True, squeeze=False)[0]
    for panel, (name, estimate) in zip(panels, estimates.items(), strict=True):
        difference = estimate - reference
        panel.hist2d(
            (estimate + reference) / 2, difference, 50, range=[(0, top), (-reach, reach)], norm="log", cmap="Blues"
        )
        for deviations, style in ((0, "-"), (-1.96, "--"), (1.96, "--")):
            panel.axhline(difference.mean() + deviations * difference.std(), color="#c0392b", ls=style, lw=0.9)
        panel.set_title(name, size=9)
        panel.set_xlabel(f"mean {label}", size=8)
        panel.tick_params(labelsize=7)
    panels[0].set_ylabel("estimate less reference", size=8)
    return figure


def side_by_side(volumes: dict[str, Array], mask: Array, voxel_sizes: Array) -> Figure:
    """The same axial slice of each FA map."""
    figure = Figure(
        figsize=(WIDTH_INCHES, 0.3 + 1.3 * WIDTH_INCHES / max(len(volumes), 5)), facecolor="black", layout="constrained"
    )
    position = int(np.argmax(mask.sum(axis=(0, 1))))
    for panel, (name, volume) in zip(figure.subplots(1, len(volumes)), volumes.items(), strict=True):
        panel.imshow(
            volume[:, :, position].T, "gray", vmin=0, vmax=1, origin="lower", aspect=voxel_sizes[1] / voxel_sizes[0]
        )
        panel.set_title(name, color="white", size=9)
        panel.set_axis_off()
    return figure
