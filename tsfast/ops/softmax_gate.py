"""`y = x * softmax(logits)`, over the last dimension."""

from typing import Any

import torch
from torch import Tensor

from ..backends.reference import softmax_gate as reference
from .core.arguments import STORAGE, empty, expect, expect_rows
from .core.autograd import Differentiable, Tensors
from .core.registry import primitive


@primitive()
def softmax_gate_forward(x: Tensor, logits: Tensor, width: int, backend: str) -> Tensor:
    """Outputs `y`, in the dtype that the product would have."""
    expect_rows(x, width)
    expect(x, x.shape, STORAGE, logits=logits)
    return empty(x, x.shape, torch.promote_types(x.dtype, logits.dtype))


@primitive()
def softmax_gate_backward(
    x: Tensor, logits: Tensor, dy: Tensor, width: int, backend: str
) -> tuple[Tensor, Tensor]:
    """Outputs `dx, dlogits`."""
    expect_rows(x, width)
    expect(x, x.shape, STORAGE, logits=logits, dy=dy)
    return empty(x, x.shape, x.dtype), empty(x, x.shape, logits.dtype)


def _save(ctx: Any, inputs: tuple[Any, ...], _: Tensor) -> None:
    x, logits, _width = inputs
    ctx.save_for_backward(x, logits)


def _backward(ctx: Any, saved: Any, dy: Tensor) -> Tensors:
    return softmax_gate_backward(*saved, dy, dy.shape[-1], ctx.backend)


def _unfused(_: Any, saved: Any) -> Tensors:
    x, logits = saved
    return (reference.softmax_gate(x.float(), logits.float()),)


softmax_gate = Differentiable(softmax_gate_forward, _save, _backward, _unfused)
