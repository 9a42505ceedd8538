"""The masked and the selective MSE on `[B, H, C]`, and the residuals' running moments.

`start` is contiguous int64 on the device, and only kernels read it, so that no GPU stalls. A window
that does not lie inside the table has no uncertain steps and no moments.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from ..backends.reference import selective as reference
from .core.arguments import (
    BOOL,
    FLOAT32,
    INT64,
    STORAGE,
    empty,
    empty_result,
    expect,
    require,
    sizes,
)
from .core.autograd import Differentiable, Tensors
from .core.registry import primitive


def _check_windows(prediction: Tensor, target: Tensor, mask: Tensor | None) -> Any:
    shape = sizes("prediction", prediction, 3)
    expect(prediction, shape, STORAGE, prediction=prediction, target=target)
    expect(prediction, shape, BOOL, mask=mask)
    return shape


def _mean_outputs(
    prediction: Tensor,
    target: Tensor,
    mask: Tensor | None,
    estimate: Tensor | None,
    start: Tensor | None,
    uncertain: Tensor | None,
    anomaly_ratio: int,
) -> tuple[Tensor, Tensor, Tensor | None]:
    batch, _, variables = shape = _check_windows(prediction, target, mask)
    expect(prediction, shape, STORAGE, estimate=estimate)
    expect(prediction, (batch,), INT64, contiguous=True, start=start)
    require(0 <= anomaly_ratio < 2**32, "anomaly_ratio is in units of 2**-32, and under 1")
    if uncertain is not None:
        require(start is not None, "an uncertain table needs start")
        steps = sizes("uncertain", uncertain, 2)[0]
        expect(prediction, (steps, variables), BOOL, contiguous=True, uncertain=uncertain)
    selects = estimate is not None or uncertain is not None
    keep = empty(prediction, shape, torch.bool) if selects else None
    return empty(prediction, ()), empty(prediction, (), torch.int64), keep


def _mean(
    prediction: Tensor,
    target: Tensor,
    mask: Tensor | None,
    estimate: Tensor | None,
    start: Tensor | None,
    uncertain: Tensor | None,
    anomaly_ratio: int,
    *_: Any,
) -> tuple[Tensor, Tensor, Tensor]:
    selection = mask, estimate, start, uncertain, anomaly_ratio
    keep = reference.selective_keep(prediction, target, *selection)
    return *reference.masked_mse(prediction, target, keep), keep


def _run_forward(kernels: Any, *operands: Any) -> None:
    """The kernel is that of `selective_loss_forward`, without `num_steps` and its later outputs."""
    *inputs, loss, kept, keep = operands
    kernels.selective_forward(*inputs, 0, loss, kept, keep, None, None, None, None)


@primitive(run=_run_forward, reference=_mean)
def selective_forward(
    prediction: Tensor,
    target: Tensor,
    mask: Tensor | None,
    estimate: Tensor | None,
    start: Tensor | None,
    uncertain: Tensor | None,
    anomaly_ratio: int,
    backend: str,
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Outputs `loss` (float32), `kept` (int64) and `keep`, as `reference.selective_keep`.

    There is a `keep` only with an `estimate` or an `uncertain` table; else the mask is what counts.
    """
    return _mean_outputs(prediction, target, mask, estimate, start, uncertain, anomaly_ratio)


def _loss(*args: Any) -> Tensors:
    prediction, target, _, _, start, _, _, num_steps = args[:8]
    loss, kept, keep = _mean(*args)
    error = torch.where(keep, prediction - target, 0)
    if num_steps is None:
        return loss, kept, keep, error, kept
    bad = ((start < 0) | (start > num_steps - prediction.shape[1])).any()
    divisor, checked = torch.where(bad, -1, kept), torch.where(bad, -1, start)
    return torch.where(bad, torch.nan, loss), kept, keep, error, divisor, checked, bad


def _run_loss_forward(kernels: Any, *operands: Any) -> None:
    inputs, num_steps, outputs = operands[:7], operands[7], operands[8:]
    kernels.selective_forward(*inputs, num_steps or 0, *outputs)


@primitive(contract_only=["need_error"], run=_run_loss_forward, reference=_loss)
def selective_loss_forward(
    prediction: Tensor,
    target: Tensor,
    mask: Tensor | None,
    estimate: Tensor | None,
    start: Tensor | None,
    uncertain: Tensor | None,
    anomaly_ratio: int,
    num_steps: int | None,
    need_error: bool,
    backend: str,
) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None, Tensor, Tensor | None, Tensor | None]:
    """Outputs what `selective_forward` does, then `error, divisor, checked, bad_start`.

    `error` is all that backward needs of the windows: `prediction - target` in float32, and -0.0
    exactly where an element is not kept. `divisor` is backward's own copy of `kept`, which callers
    all-reduce in place.

    Given `num_steps`, `bad_start` tells whether any window lies outside that many steps. If so the
    loss is NaN, and `divisor` and all of `checked` are -1; if not, `checked` is `start`.
    """
    outputs = _mean_outputs(prediction, target, mask, estimate, start, uncertain, anomaly_ratio)
    require(outputs[2] is not None or not need_error, "only a selection has an error to output")
    error = empty(prediction, prediction.shape) if need_error else None
    checked = bad_start = None
    if num_steps is not None:
        require(start is not None and num_steps > 0, "num_steps is positive, and needs start")
        checked = empty(prediction, prediction.shape[:1], torch.int64)
        bad_start = empty(prediction, (), torch.bool)
    return *outputs, error, empty(prediction, (), torch.int64), checked, bad_start


@primitive()
def selective_backward(
    prediction: Tensor,
    target: Tensor,
    keep: Tensor | None,
    kept: Tensor,
    dloss: Tensor,
    backend: str,
) -> Tensor:
    """Outputs `where(keep, 2 * dloss * (prediction - target) / max(kept, 1), 0)`.

    A negative `kept` takes `dloss` as 0.
    """
    shape = _check_windows(prediction, target, keep)
    expect(prediction, (), INT64, kept=kept)
    expect(prediction, (), FLOAT32, dloss=dloss)
    return empty(prediction, shape, prediction.dtype)


def _run_loss_backward(kernels: Any, error: Tensor, *operands: Tensor) -> None:
    """Without a target, that kernel takes its first argument for the error."""
    kernels.selective_backward(error, None, None, *operands)


@primitive(contract_only=["dtype"], run=_run_loss_backward)
def selective_loss_backward(
    error: Tensor, divisor: Tensor, dloss: Tensor, dtype: torch.dtype, backend: str
) -> Tensor:
    """`selective_backward` from forward's `error`, whose zeros stay 0 whatever `dloss` is."""
    expect(error, sizes("error", error, 3), FLOAT32, error=error)
    expect(error, (), INT64, divisor=divisor)
    expect(error, (), FLOAT32, dloss=dloss)
    return empty_result(error, error.shape, dtype)


def _run_moments(kernels: Any, moments: Tensor, *operands: Any) -> None:
    kernels.selective_moments(moments, *operands)
    increment_version(moments)


@primitive(
    mutates=["moments"],
    run=_run_moments,
    reference=lambda *args: reference.update_moments(*args[:-1]),
)
def selective_moments(
    moments: Tensor,
    prediction: Tensor,
    target: Tensor,
    mask: Tensor | None,
    start: Tensor,
    absolute: bool,
    backend: str,
) -> None:
    """Updates `moments`, `[3, num_steps, C]`, as `reference.update_moments` does."""
    batch, _, variables = _check_windows(prediction, target, mask)
    steps = sizes("moments", moments, 3)[1]
    expect(prediction, (3, steps, variables), FLOAT32, contiguous=True, moments=moments)
    expect(prediction, (batch,), INT64, contiguous=True, start=start)


def _run_flag(kernels: Any, seen: Tensor, bad_start: Tensor) -> None:
    kernels.selective_flag(seen, bad_start)
    increment_version(seen)


@primitive(mutates=["seen"], run=_run_flag, reference=lambda seen, bad, _: seen.logical_or_(bad))
def selective_flag(seen: Tensor, bad_start: Tensor, backend: str) -> None:
    """Sets `seen` if `bad_start` is. An operator with a derivative may not change its inputs."""
    expect(seen, (), BOOL, seen=seen, bad_start=bad_start)


def _save(ctx: Any, inputs: tuple[Any, ...], outputs: tuple[Any, ...]) -> None:
    prediction, target, mask = inputs[:3]
    _, kept, keep = outputs
    ctx.save_for_backward(prediction, target, mask if keep is None else keep, kept)


def _save_loss(ctx: Any, inputs: tuple[Any, ...], outputs: tuple[Any, ...]) -> None:
    loss, _, keep, error, divisor = outputs[:5]
    if error is None:
        return _save(ctx, inputs, (loss, divisor, keep))
    require(not inputs[1].requires_grad, "need_error leaves the target no gradient")
    # It stands for the prediction. Being an output, it leads a second derivative back there.
    ctx.save_for_backward(error, None, None, divisor)
    ctx.dtype = inputs[0].dtype


def _is_kept(error: Tensor) -> Tensor:
    return (error != 0) | ~error.signbit()


def _backward(ctx: Any, saved: Any, dloss: Tensor, *others: Tensor | None) -> Tensors:
    prediction, target, keep, divisor = saved
    if target is None:
        return (_error_backward(ctx, prediction, divisor, dloss, others[2]),)
    rest = keep, divisor, dloss, ctx.backend
    need_dprediction, need_dtarget = ctx.needs_input_grad[:2]
    return (
        selective_backward(prediction, target, *rest) if need_dprediction else None,
        selective_backward(target, prediction, *rest) if need_dtarget else None,
    )


def _error_backward(
    ctx: Any, error: Tensor, divisor: Tensor, dloss: Tensor | None, derror: Tensor | None
) -> Tensor:
    if derror is None:
        return selective_loss_backward(error, divisor, dloss, ctx.dtype, ctx.backend)
    grad = torch.where(_is_kept(error), derror, 0)
    if dloss is not None:
        grad = grad + selective_loss_backward(error, divisor, dloss, error.dtype, ctx.backend)
    return grad.to(ctx.dtype)


def _unfused(ctx: Any, saved: Any) -> Tensors:
    prediction, target, keep, divisor = saved
    error = None
    if target is None:
        keep, target = _is_kept(prediction), torch.zeros_like(prediction)
        error = torch.where(keep, prediction, 0)
    loss = reference.masked_mse(prediction, target, keep)[0]
    return torch.where(divisor < 0, torch.nan, loss), None, None, error


masked_mse = Differentiable(selective_forward, _save, _backward, _unfused)
selective_mse = Differentiable(selective_loss_forward, _save_loss, _backward, _unfused)
