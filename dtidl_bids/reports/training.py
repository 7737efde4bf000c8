"""The loss plot of `dtidl train`."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from dtidl_bids.base.files import atomic
from dtidl_bids.reports.figures import DPI


def save_loss_plot(path: Path, history: Sequence[tuple[str, int, float, float | None]]) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axis = figure.subplots()
    for number, phase in enumerate(dict.fromkeys(name for name, *_ in history)):
        steps, losses, held_out = zip(*(row[1:] for row in history if row[0] == phase), strict=True)
        axis.plot(steps, losses, ".-", color=f"C{number}", label=f"{phase}, training")
        if None not in held_out:
            axis.plot(steps, held_out, ".--", color=f"C{number}", label=f"{phase}, other subjects")
    axis.set(xlabel="step", ylabel="loss")
    axis.legend(frameon=False)
    with atomic(path) as draft:
        figure.savefig(draft, dpi=DPI)
