"""Series decomposition."""

from numbers import Real

from torch import Tensor

from ..backends.reference import decompose as reference
from ..backends.reference.decompose import Decomposition
from ..ops import decompose as ops
from ..ops.core import call_cache
from ._checks import check_layout, check_positive
from ._dispatch import dispatch


def decompose(x: Tensor, kernel_size: int, *, time_contiguous: bool = False) -> Decomposition:
    """Split series into a trend, which is a centred moving average, and what remains.

    Args:
        x: `[B, L, C]`.
        kernel_size: The steps in the average. The first value is repeated `(kernel_size - 1) // 2`
            times, and the last `kernel_size // 2` times.
        time_contiguous: Store the trend as `[B, C, L]`, ready for a `Linear` over time.

    Returns:
        A named tuple of `.remainder`, which is `x - trend` and is stored as x is, and `.trend`.

    Raises:
        TypeError: x is not a floating-point tensor, or `kernel_size` is not an integer.
        ValueError: x has another rank, no steps or no variables, or `kernel_size` is under 1.

    Examples:
        >>> x = torch.tensor([3.0, 0.0, 3.0, 6.0]).view(1, 4, 1)
        >>> tsfast.functional.decompose(x, 3).trend.flatten()
        tensor([2., 2., 3., 5.])
    """
    return Decomposition(*call_cache.call(_moving, (x,), kernel_size, bool(time_contiguous)))


def _moving(x: Tensor, kernel_size: int, time_contiguous: bool) -> tuple[Tensor, Tensor]:
    _check_series(x)
    check_positive(kernel_size=kernel_size)
    return dispatch(
        lambda backend: ops.decompose(x, kernel_size, 0.0, time_contiguous, backend),
        lambda: _stored(reference.decompose(x, kernel_size), time_contiguous),
        "decompose",
        x,
        kernel_size,
    )


def decompose_exponential(
    x: Tensor, alpha: float, *, time_contiguous: bool = False
) -> Decomposition:
    """As `decompose`, with `trend[t] = alpha * x[t] + (1 - alpha) * trend[t - 1]` from `x[0]`.

    Args:
        x: `[B, L, C]`.
        alpha: The newest step's weight, from 0 to 1. It is a number, and is not learned.
        time_contiguous: Store the trend as `[B, C, L]`, ready for a `Linear` over time.

    Returns:
        A named tuple of `.remainder`, which is `x - trend` and is stored as x is, and `.trend`.

    Raises:
        TypeError: x is not a floating-point tensor.
        ValueError: x has another rank, no steps or no variables, or `alpha` is out of range.
    """
    return Decomposition(*call_cache.call(_exponential, (x,), alpha, bool(time_contiguous)))


def _exponential(x: Tensor, alpha: float, time_contiguous: bool) -> tuple[Tensor, Tensor]:
    _check_series(x)
    if not isinstance(alpha, (float, Real)) or not 0 <= alpha <= 1:
        raise ValueError(f"alpha must be a number between 0 and 1, not {alpha!r}.")
    return dispatch(
        lambda backend: ops.decompose(x, 0, float(alpha), time_contiguous, backend),
        lambda: _stored(reference.decompose_exponential(x, float(alpha)), time_contiguous),
        "decompose_exponential",
        x,
    )


def _check_series(x: Tensor) -> None:
    check_layout("x", x, 3, "[batch, length, variables]")
    check_positive(length=x.shape[1], variables=x.shape[2])


def _stored(parts: Decomposition, time_contiguous: bool) -> tuple[Tensor, Tensor]:
    remainder, trend = parts
    return remainder, trend.mT.contiguous().mT if time_contiguous else trend.contiguous()
