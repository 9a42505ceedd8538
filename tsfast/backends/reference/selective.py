"""The masked MSE on `[B, H, C]`, and the two masks of selective learning."""

import torch
from torch import Tensor

from .precision import arithmetic_dtype


def fixed_point(ratio: float) -> int:
    """A ratio in units of 2**-32, so that every back end finds the same rank in integers."""
    return int(ratio * 2**32)


def below_quantile(scores: Tensor, ratio: int, dim: int) -> Tensor:
    """Which scores lie under the linear quantile along `dim`. NaN takes no part.

    The quantile lies between two neighbouring order statistics, so to be under it is to be under
    the upper one, whose rank is `ceil(ratio * (n - 1))`. `ratio` comes from `fixed_point`.
    """
    last_rank = ((~scores.isnan()).sum(dim, keepdim=True) - 1).clamp(min=0)
    rank = (ratio * last_rank + (2**32 - 1)) // 2**32
    ordered = torch.where(scores.isnan(), torch.inf, scores).sort(dim).values
    return scores < ordered.gather(dim, rank)


def _difference(a: Tensor, b: Tensor) -> Tensor:
    dtype = arithmetic_dtype(torch.promote_types(a.dtype, b.dtype))
    return a.to(dtype) - b.to(dtype)


def _window_steps(start: Tensor, horizon: int, num_steps: int) -> tuple[Tensor, Tensor]:
    """Each target's step, `[B, H]`, and whether its window lies inside the table, `[B, 1, 1]`."""
    inside = (start >= 0) & (start <= num_steps - horizon)
    steps = torch.where(inside, start, 0)[:, None] + torch.arange(horizon, device=start.device)
    return steps, inside[:, None, None]


def masked_mse(prediction: Tensor, target: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean squared error over the mask, and how many elements that is."""
    error = _difference(prediction, target)
    if mask is None:
        count = error.new_full((), error.numel(), dtype=torch.int64)
    else:
        error, count = torch.where(mask, error, 0), mask.sum()
    return error.square().sum() / count.clamp(min=1), count


def selective_keep(
    prediction: Tensor,
    target: Tensor,
    mask: Tensor | None,
    estimate: Tensor | None,
    start: Tensor | None,
    uncertain: Tensor | None,
    anomaly_ratio: int,
) -> Tensor:
    """The elements that no mask drops. A valid NaN residual is kept, so that it shows."""
    residual = _difference(target.detach(), prediction.detach())
    drop = torch.zeros_like(residual, dtype=torch.bool)
    if estimate is not None:
        scores = residual.abs() - _difference(target.detach(), estimate.detach()).abs()
        if mask is not None:
            scores = torch.where(mask, scores, torch.nan)
        drop = below_quantile(scores, anomaly_ratio, dim=1)
    if uncertain is not None and start is not None:
        steps, inside = _window_steps(start, target.shape[1], uncertain.shape[0])
        drop = drop | (uncertain[steps] & inside)
    keep = ~drop | residual.isnan()
    return keep if mask is None else keep & mask


def update_moments(
    moments: Tensor,
    prediction: Tensor,
    target: Tensor,
    mask: Tensor | None,
    start: Tensor,
    absolute: bool,
) -> None:
    """Merge the valid, finite residuals into `[count, mean, sum of squared deviations]`."""
    wide = torch.float32 if moments.device.type == "mps" else torch.float64
    residual = _difference(target.detach(), prediction.detach()).to(wide)
    steps, inside = _window_steps(start, target.shape[1], moments.shape[1])
    counts = residual.isfinite() & inside
    if mask is not None:
        counts = counts & mask
    old_count, old_mean, old_squares = moments.to(wide).unbind()

    def per_step(values: Tensor) -> Tensor:
        rows = torch.where(counts, values, 0).flatten(0, 1)
        return torch.zeros_like(old_mean).index_add(0, steps.flatten(), rows)

    if absolute:
        residual = residual.abs()
    count = old_count + per_step(torch.ones_like(residual))
    mean = old_mean + per_step(residual - old_mean[steps]) / count.clamp(min=1)
    squares = old_squares + old_count * (mean - old_mean).square()
    squares = squares + per_step((residual - mean[steps]).square())
    moments.copy_(torch.stack((count, mean, squares)))
