"""Dropout, with the activation before it and the residual connection after it."""

from torch import Tensor

from ..backends.reference import dropout as reference
from ..ops import dropout as ops
from ..ops.core import call_cache
from ._checks import check_activation, check_dropout, check_floating, check_operand
from ._dispatch import dispatch
from ._operands import dropout_seed, flatten_batch, memory_order, unflatten_batch


def dropout(
    x: Tensor,
    p: float = 0.5,
    training: bool = True,
    *,
    activation: str | None = None,
    residual: Tensor | None = None,
) -> Tensor:
    """`residual + dropout(activation(x))`.

    A kernel's mask follows `torch.manual_seed`, but is not the one that torch's dropout would draw.

    Args:
        x: Of any shape.
        p: The share of the elements to drop. The others are divided by `1 - p`.
        training: Whether anything is dropped.
        activation: "gelu", "relu" or None.
        residual: Of x's shape, or None.

    Returns:
        A tensor of x's shape. It is x itself if there is nothing to do.

    Raises:
        TypeError: An operand is not a floating-point tensor.
        ValueError: The shapes or devices disagree, or a setting is out of range.
    """
    return call_cache.call(_dropout, (x, residual), p, bool(training), activation)


def _dropout(
    x: Tensor, residual: Tensor | None, p: float, training: bool, activation: str | None
) -> Tensor:
    check_floating("x", x)
    check_dropout(p)
    kind = check_activation(activation)
    check_operand("residual", residual, x.shape, x)
    rate = float(p) if training else 0.0
    if rate == 0 and activation is None:
        return x if residual is None else residual + x

    def fused(backend: str) -> Tensor:
        operands = flatten_batch(x), flatten_batch(residual), dropout_seed(x, rate)
        order = memory_order(x if residual is None else residual)
        return unflatten_batch(ops.dropout(*operands, rate, kind, order, backend), x)

    def unfused() -> Tensor:
        return reference.dropout(x, rate, activation, residual)

    return dispatch(fused, unfused, "dropout", x, rate, activation=activation, residual=residual)
