"""Losses and metrics for forecasts.

Each is a mean over the values that count, and 0 if none does. A mask is shaped like the target
and is true where a value counts; what lies under false, NaN included, reaches neither the result
nor the gradient. Half-precision inputs are scored in float32. A prediction and its target are never
broadcast against each other. For the mean squared error, use `tsfast.functional.masked_mse`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .functional._checks import full_mask

__all__ = ["mae", "mape", "mase", "mse_mae", "pinball", "smape"]


def mae(prediction: Tensor, target: Tensor, mask: Tensor | None = None) -> Tensor:
    """The mean absolute error.

    Args:
        prediction: The forecast, of any shape.
        target: The true values, of the same shape.
        mask: Shaped like the target, and true where a value counts. Sizes of 1 are repeated.

    Returns:
        A scalar: the mean over the values that count, or 0 if none does.

    Raises:
        TypeError: An argument is not a tensor.
        ValueError: The shapes disagree, or the mask is on another device.

    Examples:
        >>> target = torch.tensor([1.0, 5.0, torch.nan])
        >>> tsfast.losses.mae(torch.ones(3), target, mask=~target.isnan())
        tensor(2.)
    """
    prediction, target, valid = _zero_masked(prediction, target, mask)
    return _mean((target - prediction).abs(), valid)


def mse_mae(prediction: Tensor, target: Tensor, mask: Tensor | None = None) -> Tensor:
    """Half the mean squared error plus half the mean absolute error: PatchMixer's loss.

    Args:
        prediction: The forecast, of any shape.
        target: The true values, of the same shape.
        mask: Shaped like the target, and true where a value counts. Sizes of 1 are repeated.

    Returns:
        A scalar: the mean over the values that count, or 0 if none does.

    Raises:
        TypeError: An argument is not a tensor.
        ValueError: The shapes disagree, or the mask is on another device.
    """
    prediction, target, valid = _zero_masked(prediction, target, mask)
    error = target - prediction
    return _mean(error.square() + error.abs(), valid) / 2


def pinball(
    prediction: Tensor, target: Tensor, quantiles: Sequence[float], mask: Tensor | None = None
) -> Tensor:
    """The quantile loss, `max(q * error, (q - 1) * error)` with `error = target - prediction`.

    Args:
        prediction: `[B, Q, ...]`, a forecast for each quantile.
        target: The true values `[B, ...]`.
        quantiles: The Q levels q, in the prediction's order.
        mask: Shaped like the target, and true where a value counts. Sizes of 1 are repeated.

    Returns:
        A scalar: the mean over the quantiles and the values that count, or 0 if none does.

    Raises:
        TypeError: `prediction`, `target` or `mask` is not a tensor.
        ValueError: There is no quantile or one is not strictly between 0 and 1, the shapes
            disagree, or the mask is on another device.

    Examples:
        >>> prediction = torch.tensor([[[8.0], [14.0]]])  # batch, quantiles, horizon
        >>> tsfast.losses.pinball(prediction, torch.tensor([[10.0]]), quantiles=(0.25, 0.75))
        tensor(0.7500)
    """
    _check_tensors(prediction=prediction, target=target)
    if len(quantiles) == 0 or not all(0 < level < 1 for level in quantiles):
        raise ValueError(f"quantiles must lie strictly between 0 and 1, not {quantiles}.")
    expected = (*target.shape[:1], len(quantiles), *target.shape[1:])
    if target.dim() == 0 or prediction.shape != expected:
        raise ValueError(
            f"For {len(quantiles)} quantiles and a target of shape {tuple(target.shape)}, the "
            f"prediction must have shape {expected}, not {tuple(prediction.shape)}."
        )
    losses = []
    for level, estimate in zip(quantiles, prediction.unbind(1), strict=True):
        estimate, actual, valid = _zero_masked(estimate, target, mask)
        error = actual - estimate
        losses.append(_mean(torch.maximum(level * error, (level - 1) * error), valid))
    return torch.stack(losses).mean()


def mape(prediction: Tensor, target: Tensor, mask: Tensor | None = None) -> Tensor:
    """The mean absolute percentage error. A target of 0 has none, and does not count.

    Args:
        prediction: The forecast, of any shape.
        target: The true values, of the same shape.
        mask: Shaped like the target, and true where a value counts. Sizes of 1 are repeated.

    Returns:
        A scalar in percent, or 0 if no value counts.

    Raises:
        TypeError: An argument is not a tensor.
        ValueError: The shapes disagree, or the mask is on another device.
    """
    prediction, target, valid = _zero_masked(prediction, target, mask)
    return 100 * _mean(_ratio((target - prediction).abs(), target.abs()), valid & (target != 0))


def smape(prediction: Tensor, target: Tensor, mask: Tensor | None = None) -> Tensor:
    """The symmetric MAPE of the M4 competition. Predicting 0 for 0 scores 0.

    Args:
        prediction: The forecast, of any shape.
        target: The true values, of the same shape.
        mask: Shaped like the target, and true where a value counts. Sizes of 1 are repeated.

    Returns:
        A scalar in percent, from 0 to 200, or 0 if no value counts.

    Raises:
        TypeError: An argument is not a tensor.
        ValueError: The shapes disagree, or the mask is on another device.
    """
    prediction, target, valid = _zero_masked(prediction, target, mask)
    return 200 * _mean(_ratio((target - prediction).abs(), target.abs() + prediction.abs()), valid)


def mase(
    prediction: Tensor,
    target: Tensor,
    history: Tensor,
    period: int = 1,
    mask: Tensor | None = None,
    history_mask: Tensor | None = None,
) -> Tensor:
    """The mean absolute scaled error.

    Each series' error is divided by its history's mean absolute change over `period` steps. A
    series without such a change has no scale and does not count.

    Args:
        prediction: The forecast `[B, H, ...]`.
        target: The true values `[B, H, ...]`.
        history: `[B, L, ...]`, the steps before the forecast.
        period: The steps in a season, or 1 for data without one.
        mask: Shaped like the target, and true where a value counts. Sizes of 1 are repeated.
        history_mask: Likewise for the history. A change counts if both of its ends do.

    Returns:
        A scalar: the mean over the values that count, or 0 if none does.

    Raises:
        TypeError: An argument other than `period` is not a tensor.
        ValueError: The shapes disagree, a mask is on another device, or `period` is not from 1 to
            L - 1.
    """
    prediction, target, valid = _zero_masked(prediction, target, mask)
    _check_tensors(history=history)
    if (
        min(target.dim(), history.dim()) < 2
        or history.shape[0] != target.shape[0]
        or history.shape[2:] != target.shape[2:]
    ):
        raise ValueError(
            f"history {tuple(history.shape)} and target {tuple(target.shape)} must be "
            "[B, L, ...] and [B, H, ...], alike in all but their length."
        )
    if not 0 < period < history.shape[1]:
        raise ValueError(
            f"period must be at least 1 and below the history's {history.shape[1]} steps, "
            f"not {period}."
        )
    observed = _valid_mask(history_mask, history)
    pairs = observed[:, period:] & observed[:, :-period]
    later, earlier, _ = _zero_masked(history[:, period:], history[:, :-period], pairs)
    scale = _ratio((later - earlier).abs().sum(1, keepdim=True), pairs.sum(1, keepdim=True))
    return _mean(_ratio((target - prediction).abs(), scale), valid & (scale != 0))


def _check_tensors(**values: Tensor) -> None:
    """Integers pass: demand is often counted."""
    for name, value in values.items():
        if not isinstance(value, Tensor):
            raise TypeError(
                f"{name} must be a tensor, not {type(value).__name__}: use torch.as_tensor."
            )


def _valid_mask(mask: Tensor | None, values: Tensor) -> Tensor:
    mask = full_mask(mask, values)
    return values.new_ones((), dtype=torch.bool).expand(values.shape) if mask is None else mask


def _zero_masked(
    prediction: Tensor, target: Tensor, mask: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    _check_tensors(prediction=prediction, target=target)
    if prediction.shape != target.shape:
        raise ValueError(
            f"prediction {tuple(prediction.shape)} and target {tuple(target.shape)} must have the "
            "same shape: broadcasting would score the wrong pairs."
        )
    valid = _valid_mask(mask, target)
    dtype = torch.promote_types(torch.promote_types(prediction.dtype, target.dtype), torch.float32)
    prediction, target = prediction.to(dtype), target.to(dtype)
    if mask is None:
        return prediction, target, valid
    return prediction.where(valid, 0), target.where(valid, 0), valid


def _ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Gives 0 for a zero denominator, with a finite gradient; a NaN numerator stays NaN."""
    defined = denominator != 0
    return numerator * defined / denominator.where(defined, 1)


def _mean(values: Tensor, valid: Tensor) -> Tensor:
    """The values must already be 0 where they do not count."""
    return values.sum() / valid.sum().clamp_min(1)
