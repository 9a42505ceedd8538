"""Narrow linear layers, alone and as the perceptron of a transformer or a mixer."""

from torch import Tensor

from ... import backends, ops
from ...backends.reference import blocks as reference
from ...ops import plans
from .._checks import check_dropout, check_layout, check_operand, check_positive
from .._dispatch import autocast_dtype, run
from ._common import check_activation, check_rows, launch, takes_kernel
from ._dropout import dropout as _drop


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`x @ weight.T + bias` on `[..., features]`, as `Linear` computes it."""
    return plans.call(_linear, (x, weight, bias))


def _linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    operands = x, weight, bias
    _check_layer("", weight, bias, check_rows(x), x)
    if not takes_kernel("linear", *operands):
        return reference.linear(x, weight, bias)
    return launch(operands, ops.blocks.dense.linear, autocast_dtype(x) or x.dtype)


def feed_forward(
    x: Tensor,
    weight1: Tensor,
    bias1: Tensor | None,
    weight2: Tensor,
    bias2: Tensor | None,
    *,
    activation: str | None = "gelu",
    dropout: float = 0.0,
) -> Tensor:
    """`linear2(dropout(activation(linear1(x))))` on `[..., features]`."""
    return plans.call(_feed_forward, (x, weight1, bias1, weight2, bias2), activation, dropout)


def _feed_forward(
    x: Tensor,
    weight1: Tensor,
    bias1: Tensor | None,
    weight2: Tensor,
    bias2: Tensor | None,
    activation: str | None,
    dropout: float,
) -> Tensor:
    operands = x, weight1, bias1, weight2, bias2
    width = _check_layer("1", weight1, bias1, check_rows(x), x)
    _check_layer("2", weight2, bias2, width, x)
    kind = check_activation(activation)
    check_dropout(dropout)

    def fused(backend: str) -> Tensor:
        op, dtype = ops.blocks.dense.feed_forward, autocast_dtype(x) or x.dtype
        return launch(operands, op, float(dropout), kind, dtype, rate=dropout, backend=backend)

    def plain() -> Tensor:
        hidden = _drop(linear(x, weight1, bias1), dropout, activation=activation)
        return linear(hidden, weight2, bias2)

    return run(backends.worth_running("feed_forward", *operands, dropout=dropout)[0], fused, plain)


def _check_layer(number: str, weight: Tensor, bias: Tensor | None, inputs: int, x: Tensor) -> int:
    """Returns its outputs."""
    check_layout("weight" + number, weight, 2, "[out_features, in_features]")
    outputs = weight.shape[0]
    check_positive(out_features=outputs)
    check_operand("weight" + number, weight, (outputs, inputs), x)
    check_operand("bias" + number, bias, (outputs,), x)
    return outputs
