"""The steps of a recurrent layer: `[T, B, 3 * H]` inputs for a GRU, `[T, B, H]` for a tanh RNN."""

from typing import Any

import torch
from torch import Tensor

from ..backends import onednn
from ..backends.reference import recurrence as reference
from .core.arguments import empty, expect_parameters, require, sizes
from .core.autograd import Differentiable, Tensors
from .core.registry import primitive
from .linear import linear_backward, product_flops


def _check_layer(initial: Tensor, weight: Tensor) -> tuple[int, int, int]:
    """Returns the batch, the width of a state, and the width of an input."""
    (batch, _), (parts, width) = sizes("initial", initial, 2), sizes("weight", weight, 2)
    require(parts in (width, 3 * width), "weight must have one or three times its columns as rows")
    expect_parameters(initial, (batch, width), initial=initial)
    expect_parameters(initial, (parts, width), weight=weight)
    return batch, width, parts


@primitive(
    contract_only=["need_gates"], flops=lambda inputs, _, weight, *__: product_flops(inputs, weight)
)
def recurrence_forward(
    inputs: Tensor,
    initial: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    need_gates: bool,
    backend: str,
) -> tuple[Tensor, Tensor | None]:
    """Outputs `states`, and the `gates` that a GRU's backward pass needs."""
    (batch, width, parts), steps = _check_layer(initial, weight), sizes("inputs", inputs, 3)[0]
    expect_parameters(initial, (steps, batch, parts), inputs=inputs)
    expect_parameters(initial, (parts,), bias=bias)
    gates = empty(inputs, (steps, batch, 4 * width)) if need_gates and parts > width else None
    return empty(inputs, (steps, batch, width)), gates


@primitive(flops=lambda _, weight, states, *__: product_flops(states, weight))
def recurrence_backward(
    initial: Tensor,
    weight: Tensor,
    states: Tensor,
    gates: Tensor | None,
    dstates: Tensor,
    backend: str,
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Outputs `dinputs, dinitial`, and for a GRU the gradient of its recurrent products."""
    (batch, width, parts), steps = _check_layer(initial, weight), sizes("states", states, 3)[0]
    expect_parameters(initial, (steps, batch, width), states=states, dstates=dstates)
    expect_parameters(initial, (steps, batch, 4 * width), gates=gates)
    require((gates is None) == (parts == width), "a GRU has gates, and an RNN has none")
    dproducts = None if gates is None else empty(states, (steps, batch, parts))
    return empty(states, (steps, batch, parts)), empty(states, (batch, width)), dproducts


def _save(ctx: Any, inputs: tuple[Any, ...], outputs: tuple[Any, ...]) -> None:
    ctx.mark_non_differentiable(*[gates for gates in outputs[1:] if gates is not None])
    ctx.save_for_backward(*inputs[:4], *outputs)


def _backward(ctx: Any, saved: Any, dstates: Tensor, _: Tensor | None) -> Tensors:
    _, initial, weight, _, states, gates = saved
    dinputs, dinitial, dproducts = recurrence_backward(
        initial, weight, states, gates, dstates.contiguous(), ctx.backend
    )
    if not any(ctx.needs_input_grad[2:4]):
        return dinputs, dinitial
    dproducts = (dinputs if dproducts is None else dproducts).flatten(0, 1)
    earlier = torch.cat([initial, states[:-1].flatten(0, 1)])
    if onednn.is_faster(earlier, weight):
        dparameters = linear_backward(earlier, weight, dproducts, False, True, ctx.backend)[1:]
        return dinputs, dinitial, *dparameters
    return dinputs, dinitial, dproducts.T @ earlier, dproducts.sum(0)


def _unfused(_: Any, saved: Any) -> Tensors:
    return (reference.recurrence(*saved[:4]),)


recurrence = Differentiable(recurrence_forward, _save, _backward, _unfused)
