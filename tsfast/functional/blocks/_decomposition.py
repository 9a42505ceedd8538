"""Series decomposition."""

from numbers import Real

from torch import Tensor

from ... import ops
from ...backends.reference import blocks as reference
from ...backends.reference.blocks import Decomposition
from ...ops import plans
from .._checks import check_layout, check_positive
from ._common import launch, takes_kernel


def decompose(x: Tensor, kernel_size: int, *, time_contiguous: bool = False) -> Decomposition:
    """`(x - trend, trend)` of `[B, L, C]`, where the trend is a centred moving average.

    The ends are repeated, `(kernel_size - 1) // 2` times before and `kernel_size // 2` after.
    The remainder is stored as x is. The trend is contiguous, or with `time_contiguous` its
    `[B, C, L]` transpose is.
    """
    return Decomposition(*plans.call(_moving, (x,), kernel_size, bool(time_contiguous)))


def _moving(x: Tensor, kernel_size: int, time_contiguous: bool) -> tuple[Tensor, Tensor]:
    _check_series(x)
    check_positive(kernel_size=kernel_size)
    if takes_kernel("decompose", x):
        return launch((x,), ops.blocks.decomposition.split, kernel_size, 0.0, time_contiguous)
    return _stored(reference.decompose(x, kernel_size), time_contiguous)


def decompose_exponential(
    x: Tensor, alpha: float, *, time_contiguous: bool = False
) -> Decomposition:
    """As `decompose`, with `trend[t] = alpha * x[t] + (1 - alpha) * trend[t - 1]` from `x[0]`."""
    return Decomposition(*plans.call(_exponential, (x,), alpha, bool(time_contiguous)))


def _exponential(x: Tensor, alpha: float, time_contiguous: bool) -> tuple[Tensor, Tensor]:
    _check_series(x)
    if not isinstance(alpha, (float, Real)) or not 0 <= alpha <= 1:
        raise ValueError(f"alpha must be a number between 0 and 1, not {alpha!r}.")
    if takes_kernel("decompose_exponential", x):
        return launch((x,), ops.blocks.decomposition.split, 0, float(alpha), time_contiguous)
    return _stored(reference.decompose_exponential(x, float(alpha)), time_contiguous)


def _check_series(x: Tensor) -> None:
    check_layout("x", x, 3, "[batch, length, variables]")
    check_positive(length=x.shape[1], variables=x.shape[2])


def _stored(parts: Decomposition, time_contiguous: bool) -> tuple[Tensor, Tensor]:
    remainder, trend = parts
    return remainder, trend.mT.contiguous().mT if time_contiguous else trend.contiguous()
