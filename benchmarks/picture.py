"""Draws the README's picture: the demo's scan by WLLS and by the default network, beside its simulated truth."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import run, scratch
from dtidl_bids.compute.tiling import bounding_box
from dtidl_bids.core.frames import array_to_scanner
from dtidl_bids.demo.dataset import VOXEL_MM, write_dataset
from dtidl_bids.demo.phantom import make_phantom
from dtidl_bids.estimators.maps import from_tensors
from dtidl_bids.reports.figures import COLOUR_GAIN
from tests.support import datasets

SLICE = 35


def main():
    with scratch() as folder:
        write_dataset(folder / "in")
        output = run(folder / "in", folder, "--estimator wlls dodti --stop-after maps")
        panels = {
            title: datasets.voxels(output, f"*colfa_desc-{method}*")
            for title, method in (("6 directions, least squares", "wlls"), ("6 directions, DoDTI", "dodti"))
        }
    phantom = make_phantom(VOXEL_MM)
    truth = from_tensors(phantom.tensors)
    panels["the simulated truth"] = np.abs(truth.v1 @ array_to_scanner(phantom.affine).T) * truth.fa[..., None]
    x, y, _ = bounding_box(phantom.brain, 1)
    figure = Figure(figsize=(7.5, 3.2), facecolor="black", layout="constrained")
    for axis, (title, volume) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        plane = (volume * phantom.brain[..., None])[x, y, SLICE].swapaxes(0, 1)
        axis.imshow((plane * COLOUR_GAIN).clip(0, 1), origin="lower", interpolation="nearest")
        axis.set_title(title, color="white", size=11)
        axis.set_axis_off()
    figure.savefig(Path(__file__).parents[1] / "docs" / "six-directions.png", dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    main()
