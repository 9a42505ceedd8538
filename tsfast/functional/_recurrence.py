"""The steps of a GRU or a tanh RNN. It is private: its rule vouches for the shapes."""

from torch import Tensor

from ..backends.limits import wants_gradient
from ..backends.reference import recurrence as reference
from ..ops import recurrence as ops
from ..ops.core import call_cache, recording
from ._dispatch import dispatch
from ._operands import contiguous_float


def recurrence(inputs: Tensor, initial: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """The `[steps, batch, width]` states that follow from `initial`, which is `[batch, width]`.

    `inputs` have been through the layer's `weight_ih`. `weight` and `bias` are its `weight_hh` and
    `bias_hh`.
    """
    return call_cache.call(_recurrence, (inputs, initial, weight, bias))


def _recurrence(inputs: Tensor, initial: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    operands = inputs, initial, weight, bias

    def fused(backend: str) -> Tensor:
        need_gates = wants_gradient(*operands)
        states, _ = ops.recurrence(*map(contiguous_float, operands), need_gates, backend)
        return recording.step(Tensor.to, states, inputs.dtype)

    return dispatch(fused, lambda: reference.recurrence(*operands), "recurrence", *operands)
