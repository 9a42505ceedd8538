"""Dropout, with the activation before it and the residual connection after it."""

from torch import Tensor

from ... import ops
from ...backends.reference import blocks as reference
from ...ops import plans
from .._checks import check_dropout, check_floating, check_operand
from ._common import check_activation, launch, memory_order, takes_kernel


def dropout(
    x: Tensor,
    p: float = 0.5,
    training: bool = True,
    *,
    activation: str | None = None,
    residual: Tensor | None = None,
) -> Tensor:
    """`residual + dropout(activation(x))`, for any shape. `activation` is "gelu" or "relu".

    The mask follows `torch.manual_seed`, but is not the one that torch's dropout would draw.
    """
    return plans.call(_dropout, (x, residual), p, bool(training), activation)


def _dropout(
    x: Tensor, residual: Tensor | None, p: float, training: bool, activation: str | None
) -> Tensor:
    operands = x, residual
    check_floating("x", x)
    check_dropout(p)
    kind = check_activation(activation)
    check_operand("residual", residual, x.shape, x)
    rate = float(p) if training else 0.0
    if rate == 0 and activation is None:
        return x if residual is None else residual + x
    if not takes_kernel("dropout", x, rate, activation=activation, residual=residual):
        return reference.dropout(x, rate, activation, residual)
    settings = rate, kind, memory_order(x if residual is None else residual)
    return launch(operands, ops.blocks.dropout.drop, *settings, activations=2, rate=rate)
