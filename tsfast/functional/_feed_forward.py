"""The two-layer perceptron of a transformer or a mixer."""

from torch import Tensor

from ..ops import feed_forward as ops
from ..ops.core import call_cache
from ._checks import check_activation, check_dropout, check_rows, check_stock_mask
from ._dispatch import dispatch
from ._dropout import dropout as _drop
from ._linear import check_layer, linear
from ._operands import (
    StockMask,
    autocast_dtype,
    contiguous_float,
    dropout_draws,
    flatten_batch,
    unflatten_batch,
)


def feed_forward(
    x: Tensor,
    weight1: Tensor,
    bias1: Tensor | None,
    weight2: Tensor,
    bias2: Tensor | None,
    *,
    activation: str | None = "gelu",
    dropout: float = 0.0,
    stock_mask: StockMask = False,
) -> Tensor:
    """`linear2(dropout(activation(linear1(x))))`. A kernel never stores the hidden values.

    Args:
        x: `[..., features]`.
        weight1: `[hidden, features]`.
        bias1: `[hidden]`, or None.
        weight2: `[out, hidden]`.
        bias2: `[out]`, or None.
        activation: "gelu", "relu" or None.
        dropout: The share of the hidden values to drop. It always applies, so pass 0 in eval mode.
        stock_mask: As for `dropout`.

    Returns:
        `[..., out]`, in x's dtype or in autocast's.

    Raises:
        TypeError: An operand is not a floating-point tensor.
        ValueError: The shapes or devices disagree, or a setting is out of range.
    """
    operands = x, weight1, bias1, weight2, bias2
    return call_cache.call(_feed_forward, operands, activation, dropout, stock_mask)


def _feed_forward(
    x: Tensor,
    weight1: Tensor,
    bias1: Tensor | None,
    weight2: Tensor,
    bias2: Tensor | None,
    activation: str | None,
    dropout: float,
    stock_mask: StockMask,
) -> Tensor:
    layers = weight1, bias1, weight2, bias2
    width = check_layer("1", weight1, bias1, check_rows(x), x)
    check_layer("2", weight2, bias2, width, x)
    kind = check_activation(activation)
    check_dropout(dropout)
    check_stock_mask(stock_mask, x)

    def fused(backend: str) -> Tensor:
        draws = dropout_draws(x, dropout, stock_mask, (*x.shape[:-1], width))
        operands = flatten_batch(x), *map(contiguous_float, layers), draws
        y = ops.feed_forward(*operands, float(dropout), kind, autocast_dtype(x) or x.dtype, backend)
        return unflatten_batch(y, x)

    def unfused() -> Tensor:
        hidden = _drop(
            linear(x, weight1, bias1), dropout, activation=activation, stock_mask=stock_mask
        )
        return linear(hidden, weight2, bias2)

    options = {"dropout": dropout, "stock_mask": stock_mask and dropout > 0}
    return dispatch(fused, unfused, "feed_forward", x, *layers, **options)
