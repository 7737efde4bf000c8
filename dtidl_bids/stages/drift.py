"""Signal drift. It is undone where the runs are brought to one intensity, which saves a copy of the series."""

from dtidl_bids.preproc.intensity import drift_order
from dtidl_bids.stages.choice import Choice, Request, settled
from dtidl_bids.stages.stage import Stage

METHODS = {
    order: f"Signal drift was removed by a {order} fit to the b0 volumes [vos2017]."
    for order in ("linear", "quadratic")
}


def choose(request: Request) -> list[Choice]:
    runs, settings = request.scan.runs, request.settings
    if (motion := settled(settings.hmc_model, request)) and not motion.runs:
        return [Choice("none", "it goes with motion correction, which was turned off", "none")]
    order = max(drift_order(run.gradients.is_b0) for run in runs if run.gradients.is_b0.any())
    if not order:
        return [Choice("none", "it needs b0 volumes in three or more places, spread over at least half of a run")]
    return [Choice(("linear", "quadratic")[order - 1], "b0 volumes are spread over the run")]


STAGE = Stage("signal drift", choose, methods=METHODS)
