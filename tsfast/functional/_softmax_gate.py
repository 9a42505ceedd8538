"""The gated attention of TSMixer and TinyTimeMixer."""

from torch import Tensor

from ..backends.reference import softmax_gate as reference
from ..ops import softmax_gate as ops
from ..ops.core import call_cache
from ._checks import check_floating, check_operand, check_rows
from ._dispatch import dispatch
from ._operands import flatten_batch, unflatten_batch


def softmax_gate(x: Tensor, logits: Tensor) -> Tensor:
    """`x * softmax(logits)`, with the softmax over the last dimension.

    Args:
        x: `[..., features]`.
        logits: Of the same shape.

    Returns:
        The gated values, of that shape too.

    Raises:
        TypeError: An operand is not a floating-point tensor.
        ValueError: There are no features, or the shapes or devices disagree.
    """
    return call_cache.call(_softmax_gate, (x, logits))


def _softmax_gate(x: Tensor, logits: Tensor) -> Tensor:
    width = check_rows(x)
    check_floating("logits", logits)
    check_operand("logits", logits, x.shape, x)

    def fused(backend: str) -> Tensor:
        y = ops.softmax_gate(flatten_batch(x), flatten_batch(logits), width, backend)
        return unflatten_batch(y, x)

    return dispatch(fused, lambda: reference.softmax_gate(x, logits), "softmax_gate", x, logits)
