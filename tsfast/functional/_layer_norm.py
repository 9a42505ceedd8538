"""Layer norm, whose kernel is for short rows."""

from torch import Tensor

from ..backends.reference import layer_norm as reference
from ..ops import layer_norm as ops
from ..ops.core import call_cache
from ._checks import check_eps, check_operand, check_rows
from ._dispatch import dispatch
from ._operands import contiguous_float, flatten_batch, unflatten_batch


def layer_norm(
    x: Tensor, weight: Tensor | None = None, bias: Tensor | None = None, eps: float = 1e-5
) -> Tensor:
    """`nn.LayerNorm` over the last dimension.

    Args:
        x: `[..., features]`.
        weight: `[features]`, or None for 1.
        bias: `[features]`, or None for 0.
        eps: What is added to the biased variance.

    Returns:
        A tensor of x's shape and dtype.

    Raises:
        TypeError: An operand is not a floating-point tensor.
        ValueError: The shapes or devices disagree, or `eps` is negative.
    """
    return call_cache.call(_layer_norm, (x, weight, bias), eps)


def _layer_norm(x: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float) -> Tensor:
    width = check_rows(x)
    check_operand("weight", weight, (width,), x)
    check_operand("bias", bias, (width,), x)
    check_eps(eps)

    def fused(backend: str) -> Tensor:
        operands = flatten_batch(x), contiguous_float(weight), contiguous_float(bias)
        return unflatten_batch(ops.layer_norm(*operands, width, float(eps), backend), x)

    def unfused() -> Tensor:
        return reference.layer_norm(x, weight, bias, eps)

    return dispatch(fused, unfused, "layer_norm", x, weight, bias)
