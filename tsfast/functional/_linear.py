"""A linear layer. It gains on narrow or transposed inputs, and on some processors on wide ones."""

import torch
from torch import Tensor

from ..backends import limits
from ..backends.reference import linear as reference
from ..ops import linear as ops
from ..ops.core import call_cache, recording
from ._checks import check_layout, check_operand, check_positive, check_rows
from ._dispatch import dispatch
from ._operands import autocast_dtype, contiguous_float, flatten_batch, unflatten_batch


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`x @ weight.T + bias`, as `nn.Linear` computes it.

    Args:
        x: `[..., features]`.
        weight: `[out, features]`.
        bias: `[out]`, or None.

    Returns:
        `[..., out]`, in x's dtype or in autocast's.

    Raises:
        TypeError: An operand is not a floating-point tensor.
        ValueError: The shapes or devices disagree.
    """
    return call_cache.call(_linear, (x, weight, bias))


def _linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    check_layer("", weight, bias, check_rows(x), x)

    def fused(backend: str) -> Tensor:
        rows = flatten_batch(x)
        if not rows.is_contiguous() and limits.linear_copies_input(x, weight):
            rows = recording.step(Tensor.contiguous, rows)
        is_transposed = weight.dtype == torch.float32 and weight.T.is_contiguous()
        operands = (
            rows,
            weight if is_transposed else contiguous_float(weight),
            contiguous_float(bias),
        )
        return unflatten_batch(ops.linear(*operands, autocast_dtype(x) or x.dtype, backend), x)

    return dispatch(fused, lambda: reference.linear(x, weight, bias), "linear", x, weight, bias)


def check_layer(number: str, weight: Tensor, bias: Tensor | None, inputs: int, x: Tensor) -> int:
    """Returns its number of outputs. `number` ends the arguments' names, as in `weight1`."""
    check_layout("weight" + number, weight, 2, "[out_features, in_features]")
    outputs = weight.shape[0]
    check_positive(out_features=outputs)
    check_operand("weight" + number, weight, (outputs, inputs), x)
    check_operand("bias" + number, bias, (outputs,), x)
    return outputs
