"""What the blocks' functions share."""

from typing import Any

import torch
from torch import Tensor

from ... import backends
from ...backends.reference.blocks import ACTIVATIONS
from ...ops import tapes
from ...ops.autograd import Differentiable
from ...ops.blocks.common import MOST_DIMS
from .._checks import check_floating, check_positive
from .._dispatch import dense_float


def check_activation(activation: str | None) -> int:
    """Returns the kernels' number for it."""
    if activation not in ACTIVATIONS:
        raise ValueError(f"activation must be 'gelu', 'relu' or None, not {activation!r}.")
    return ACTIVATIONS.index(activation)


def check_rows(x: Tensor) -> int:
    """Returns the size of the last dimension."""
    check_floating("x", x)
    if x.dim() == 0:
        raise ValueError("x must be [..., features], but it has no dimensions.")
    check_positive(features=x.shape[-1])
    return x.shape[-1]


def takes_kernel(op: str, *arguments: Any, **options: Any) -> bool:
    return backends.worth_running(op, *arguments, **options)[0] != "reference"


def _new_seed(like: Tensor) -> Tensor:
    """From torch's generator, so that `manual_seed` and checkpointing replay it."""
    return torch.randint(2**62, (1,), device=like.device)


def launch(
    operands: tuple[Tensor | None, ...],
    op: Differentiable,
    *settings: Any,
    activations: int = 1,
    rate: float | None = None,
    backend: str = "cpu",
) -> Any:
    """Operands after the `activations` are parameters. With a dropout `rate`, a seed follows."""
    tensors = [_with_few_dimensions(one) for one in operands[:activations]]
    tensors += [dense_float(one) for one in operands[activations:]]
    x = operands[0]
    assert x is not None
    if rate is not None:
        tensors.append(tapes.step(_new_seed, x) if rate else None)
    y = op(*tensors, *settings, backend)
    return y.unflatten(0, x.shape[: 1 - MOST_DIMS]) if x.dim() > MOST_DIMS else y


def _with_few_dimensions(tensor: Tensor | None) -> Tensor | None:
    return tensor if tensor is None or tensor.dim() <= MOST_DIMS else tensor.flatten(0, -MOST_DIMS)


def memory_order(tensor: Tensor) -> tuple[int, ...]:
    """The permutation that makes a tensor contiguous, if it needs one and a kernel can use it."""
    if tensor.is_contiguous() or tensor.dim() > MOST_DIMS:
        return ()
    order: list[int] = []
    strides = tensor.stride()
    for dim in range(tensor.dim()):  # torch.compile cannot sort by symbolic strides.
        order.insert(len([other for other in order if strides[other] >= strides[dim]]), dim)
    return tuple(order) if tensor.permute(order).is_contiguous() else ()
