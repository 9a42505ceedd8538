"""The ops as a user writes them in stock PyTorch, sharing no code with tsfast.

In float64 they check the reference. In float32 they show how much eager PyTorch errs.
"""

import torch
import torch.nn.functional as F


def revin_norm(x, weight, bias, mask, eps, subtract_last, detach_stats):
    if mask is None:
        mean, variance = x.mean(1, keepdim=True), x.var(1, keepdim=True, unbiased=False)
        last = x[:, -1:]
    else:
        mask = mask.expand(x.shape)
        x = x.masked_fill(~mask, 0)
        count = mask.sum(1, keepdim=True).clamp(min=1)
        mean = x.sum(1, keepdim=True) / count
        deviation = x - mean.detach()  # As in torch.var's backward: its share is zero.
        variance = deviation.masked_fill(~mask, 0).square().sum(1, keepdim=True) / count
        steps = torch.arange(x.shape[1])[:, None]
        last = x.gather(1, (steps * mask).amax(1, keepdim=True))
    stdev = (variance + eps).sqrt()
    if detach_stats:
        mean, stdev = mean.detach(), stdev.detach()
    y = (x - (last if subtract_last else mean)) / stdev
    if mask is not None:
        y = y.masked_fill(~mask, 0)
    if weight is not None:
        y = y * weight + bias
    return y, (mean, stdev, last if subtract_last else None)


def revin_denorm(y, center, stdev, weight, bias, eps):
    if weight is not None:
        y = (y - bias) / (weight + eps * eps)
    return y * stdev + center


def patch_embed(x, weight, bias, position, stride, padding):
    series, patch_len = x.transpose(1, 2), weight.shape[1]
    if padding == "crop":
        series = series[..., (series.shape[-1] - patch_len) % stride :]
    elif padding != "none":
        series = torch.nn.ReplicationPad1d((0, stride) if padding == "end" else padding)(series)
    tokens = F.linear(series.unfold(-1, patch_len, stride), weight, bias)
    return tokens if position is None else tokens + position


def same_convolution(x, weight, bias, groups):
    spare = weight.shape[-1] - 1
    return F.conv1d(F.pad(x, (spare // 2, spare - spare // 2)), weight, bias, groups=groups)


def gelu_batch_norm(x, norm, detach_stats):
    x, mean, variance, training = F.gelu(x), norm.running_mean, norm.running_var, norm.training
    if training and detach_stats:
        (variance, mean), training = torch.var_mean(x.detach(), (0, 2), unbiased=False), False
    return F.batch_norm(
        x, mean, variance, norm.weight, norm.bias, training, norm.momentum, norm.eps
    )


def masked_mse(prediction, target, mask):
    if mask is not None:
        mask = mask.expand(prediction.shape)
        prediction, target = prediction[mask], target[mask]
    return F.mse_loss(prediction, target, reduction="sum") / max(prediction.numel(), 1)


def residual_moments(residuals, valid, start, num_steps):
    """Count, mean and sum of squared deviations for each step, in two passes over all of them."""
    batch, horizon, variables = residuals.shape
    table = residuals.new_full((batch, num_steps, variables), torch.nan)
    steps = (start[:, None] + torch.arange(horizon))[..., None].expand(residuals.shape)
    table.scatter_(1, steps, residuals.masked_fill(~valid, torch.nan))
    count = (~table.isnan()).sum(0).to(table.dtype)
    mean = table.nansum(0) / count.clamp(min=1)
    return count, mean, (table - mean).square().nansum(0)
