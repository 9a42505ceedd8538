"""`x - trend, trend` of `[B, L, C]` series.

The trend is a moving average over `window` steps or, if that is 0, an exponential one with `alpha`.
"""

from typing import Any

from torch import Tensor

from ..backends.reference import decompose as reference
from ..backends.triton_limits import MOST_GPU_WINDOW
from .core.arguments import (
    MOST_STEPS,
    STORAGE,
    empty,
    empty_series,
    empty_time_contiguous,
    expect,
    input_sizes,
    require,
)
from .core.autograd import Differentiable, Tensors, shape_only
from .core.registry import primitive


def _check(name: str, series: Tensor, window: int, alpha: float, backend: str) -> tuple[int, ...]:
    require(0 <= window <= MOST_STEPS and 0 <= alpha <= 1, "the window or alpha is out of range")
    fits = backend != "triton" or 0 < window <= MOST_GPU_WINDOW
    require(fits, f"Triton's kernel takes a window of 1 to {MOST_GPU_WINDOW} steps")
    return tuple(input_sizes(name, series, 3))


@primitive(contract_only=["time_contiguous"])
def decompose_forward(
    x: Tensor, window: int, alpha: float, time_contiguous: bool, backend: str
) -> tuple[Tensor, Tensor]:
    """Outputs the remainder, stored as x is, and the trend, stored as `[B, C, L]` if asked."""
    shape = _check("x", x, window, alpha, backend)
    trend = empty_time_contiguous(x, x.dtype) if time_contiguous else empty(x, shape, x.dtype)
    return empty_series(x, x.dtype), trend


@primitive()
def decompose_backward(
    dremainder: Tensor, dtrend: Tensor, window: int, alpha: float, backend: str
) -> Tensor:
    """Outputs `dx`, in the dtype of `dremainder`."""
    shape = _check("dremainder", dremainder, window, alpha, backend)
    expect(dremainder, shape, STORAGE, dtrend=dtrend)
    return empty(dremainder, shape, dremainder.dtype)


def _save(ctx: Any, inputs: tuple[Any, ...], _: Tensors) -> None:
    x, ctx.window, ctx.alpha = inputs[:3]
    ctx.save_for_backward(shape_only(x))


def _backward(ctx: Any, saved: Any, *grads: Tensor | None) -> Tensors:
    x = saved[0]
    given = [x.new_zeros(()).expand_as(x) if g is None else g for g in grads]
    return (decompose_backward(*given, ctx.window, ctx.alpha, ctx.backend),)


def _unfused(ctx: Any, saved: Any) -> Tensors:
    x = saved[0].float()
    if ctx.window == 0:
        return reference.decompose_exponential(x, ctx.alpha)
    return reference.decompose(x, ctx.window)


decompose = Differentiable(decompose_forward, _save, _backward, _unfused)
