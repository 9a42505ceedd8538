"""Dropout, with the activation before it and the residual connection after it."""

import torch
from torch import Tensor

from ..backends.reference import dropout as reference
from ..ops import dropout as ops
from ..ops.core import call_cache
from ..ops.core.arguments import MOST_DIMS
from ._checks import (
    check_activation,
    check_dropout,
    check_floating,
    check_operand,
    check_stock_mask,
)
from ._dispatch import dispatch
from ._operands import StockMask, dropout_draws, flatten_batch, memory_order, unflatten_batch


def dropout(
    x: Tensor,
    p: float = 0.5,
    training: bool = True,
    *,
    activation: str | None = None,
    residual: Tensor | None = None,
    stock_mask: StockMask = False,
) -> Tensor:
    """`residual + dropout(activation(x))`.

    A kernel's mask follows `torch.manual_seed`, but by default is not torch's own.

    Args:
        x: Of any shape.
        p: The share of the elements to drop. The others are divided by `1 - p`.
        training: Whether anything is dropped.
        activation: "gelu", "relu" or None.
        residual: Of x's shape, or None.
        stock_mask: Draw the very mask that `F.dropout` would, and leave torch's generator as it
            would. Only the CPU's kernel takes such a mask. With "transposed", it is the mask of
            `F.dropout(x.mT.contiguous()).mT`.

    Returns:
        A tensor of x's shape. It is x itself if there is nothing to do. It is stored as the
        residual is, or else as x is, if that is a permuted tensor of up to four dimensions.

    Raises:
        TypeError: An operand is not a floating-point tensor.
        ValueError: The shapes or devices disagree, or a setting is out of range.
    """
    return call_cache.call(_dropout, (x, residual), p, bool(training), activation, stock_mask)


def _dropout(
    x: Tensor,
    residual: Tensor | None,
    p: float,
    training: bool,
    activation: str | None,
    stock_mask: StockMask,
) -> Tensor:
    check_floating("x", x)
    check_dropout(p)
    check_stock_mask(stock_mask, x)
    kind = check_activation(activation)
    check_operand("residual", residual, x.shape, x)
    rate = float(p) if training else 0.0
    if rate == 0 and activation is None:
        return x if residual is None else residual + x

    stock_mask = rate > 0 and stock_mask

    def fused(backend: str) -> Tensor:
        if stock_mask is True:  # torch draws along the memory of a new tensor like x.
            like = torch.empty_like(x, device="meta")
            if like.dim() > MOST_DIMS and not like.is_contiguous():
                return unfused()
        else:
            like = x if residual is None else residual
        order = () if stock_mask == "transposed" else memory_order(like)
        draws = dropout_draws(x, rate, stock_mask, x.shape, order)
        y = ops.dropout(
            flatten_batch(x), flatten_batch(residual), draws, rate, kind, order, backend
        )
        return unflatten_batch(y, x)

    def unfused() -> Tensor:
        if stock_mask != "transposed":
            return reference.dropout(x, rate, activation, residual)
        y = reference.dropout(x.mT.contiguous(), rate, activation).mT.contiguous()
        return y if residual is None else residual + y

    options = {"activation": activation, "residual": residual, "stock_mask": stock_mask}
    return dispatch(fused, unfused, "dropout", x, rate, **options)
