"""What the training of a network's layers minimises. Bias is the business of `pairs`."""

import torch
from torch import Tensor

from dtidl_bids.core.tensor import WHITE_MATTER_FA
from dtidl_bids.estimators.network import Prediction
from dtidl_bids.estimators.parameters import (
    anisotropy,
    fractional_anisotropy,
    least_squares,
    log_signal,
    mean_attenuation,
    mix,
)
from dtidl_bids.training.examples import Batch

# For intervals that cover 90%: the truth in training is smoother than a real head's.
COVERAGE = 0.93
CHANGE_WEIGHT = 5.0
CONTRAST_WEIGHT = 0.5


def loss(prediction: Prediction, batch: Batch) -> Tensor:
    """Errors of every stage, later ones counting more: nearly squared in the anisotropy, and absolute in the rest.

    Each patch is scaled by the error of a plain fit, or the noisy ones would be all that counts. With under six
    directions only MD is judged.
    """
    measurement, truth, target = batch.measurement, batch.truth, batch.target
    # Where the truth has next to no attenuation, its FA is noise; so it is in fluid, which has little signal.
    region = measurement.mask * (mean_attenuation(truth) > 0.15)
    tissue = region * (
        truth[:, 1:2].exp() / _mean(truth[:, 1:2].exp(), region).view(-1, 1, 1, 1, 1).clamp(min=1e-3)
    ).clamp(0.25, 1)
    weights = tissue * (1 + CHANGE_WEIGHT * batch.emphasis)
    plain = mix(least_squares(measurement.design), log_signal(measurement))
    noise = _mean(anisotropy(plain - truth), tissue) + 0.05

    def error_of(estimate: Tensor) -> Tensor:
        error, knee = estimate - target, 1.2 * noise.view(-1, 1, 1, 1, 1)
        traceless = torch.hypot(anisotropy(error), knee) - knee
        return _mean(1.5 * traceless + 0.4 * mean_attenuation(error).abs() + 0.3 * error[:, 1:2].abs(), weights)

    *earlier, final = prediction.stages
    if measurement.signal.shape[1] - measurement.b0_count < 6:
        return (_mean(mean_attenuation(final - target).abs(), weights) * 3).mean()
    total = error_of(final) + 0.1 * _mean(
        _turn(final, target), weights * (fractional_anisotropy(truth) > WHITE_MATTER_FA)
    )
    # The least average error comes from fading a small change into its surroundings.
    along = ((final - target)[:, 2:] * truth[:, 2:]).sum(dim=1, keepdim=True) / anisotropy(truth)
    for part in (along, mean_attenuation(final - target)):
        total = total + CONTRAST_WEIGHT * _mean(part, region * batch.emphasis).abs()
    for number, stage in enumerate(earlier, start=1):
        total = total + 0.3 * number / len(earlier) ** 2 * error_of(stage)
    if prediction.fa_uncertainty is not None and not batch.real:
        miss = fractional_anisotropy(final) - fractional_anisotropy(truth)
        total = total + 0.3 * _mean(interval_loss(miss, prediction.fa_uncertainty), region)
    return (total * noise**-0.75).mean()


def interval_loss(miss: Tensor, reach: Tensor) -> Tensor:
    beyond = miss.abs().detach() - reach
    return torch.maximum(COVERAGE * beyond, (COVERAGE - 1) * beyond)


def published_loss(prediction: Prediction, batch: Batch, of_tensor: bool) -> Tensor:
    """The papers' squared error: of the tensor, or of FA, MD and direction. Later stages count more."""
    truth, mask = batch.truth, batch.measurement.mask

    def error_of(estimate: Tensor) -> Tensor:
        md = mean_attenuation(estimate - truth).square()
        if of_tensor:
            return _mean(3 * md + anisotropy(estimate - truth).square(), mask)
        if batch.measurement.signal.shape[1] - batch.measurement.b0_count < 6:
            return _mean(md, mask)
        fa = fractional_anisotropy(truth)
        return _mean(
            md + (fractional_anisotropy(estimate) - fa).square() + (fa * _turn(estimate, truth)).square(), mask
        )

    shares = range(1, len(prediction.stages) + 1)
    return torch.stack([n * error_of(stage) for n, stage in zip(shares, prediction.stages, strict=True)]).sum(
        dim=0
    ).mean() / sum(shares)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean over the voxels of each patch; a patch with few such voxels counts less."""
    return (values * weights).sum(dim=(1, 2, 3, 4)) / (weights.sum(dim=(1, 2, 3, 4)) + 50)


def _turn(estimate: Tensor, truth: Tensor) -> Tensor:
    return anisotropy(estimate / anisotropy(estimate) - truth / anisotropy(truth))
