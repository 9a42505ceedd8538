"""Turns a user's tensors into the operands that the kernels take."""

from collections.abc import Sequence
from typing import Literal, overload

import torch
from torch import Tensor

from ..backends import stock_masks
from ..ops.core import recording
from ..ops.core.arguments import MOST_DIMS

StockMask = bool | Literal["transposed"]


@overload
def contiguous_float(tensor: Tensor) -> Tensor: ...
@overload
def contiguous_float(tensor: Tensor | None) -> Tensor | None: ...
def contiguous_float(tensor: Tensor | None) -> Tensor | None:
    """A parameter as the kernels take it. Autograd converts its gradient back."""
    if tensor is None or (tensor.dtype == torch.float32 and tensor.is_contiguous()):
        return tensor
    return recording.step(_to_contiguous_float, tensor)


def _to_contiguous_float(tensor: Tensor) -> Tensor:
    return tensor.float().contiguous()


def dropout_draws(
    like: Tensor,
    rate: float,
    stock_mask: StockMask,
    shape: Sequence[int],
    order: tuple[int, ...] = (),
) -> Tensor | None:
    """What a kernel drops by: a seed, or torch's mask for a tensor of this shape and order."""
    if rate == 0:
        return None
    if stock_mask == "transposed" and rate < 1:
        return recording.step(stock_masks.draw_transposed, tuple(shape), float(rate))
    if stock_mask and rate < 1:
        return recording.step(stock_masks.draw, tuple(shape), order, float(rate))
    return recording.step(_draw_seed, like)


def _draw_seed(like: Tensor) -> Tensor:
    """On the device, by torch's generator: checkpointing repeats it, and a CUDA graph does not."""
    return torch.randint(2**62, (1,), device=like.device)


@overload
def flatten_batch(tensor: Tensor) -> Tensor: ...
@overload
def flatten_batch(tensor: Tensor | None) -> Tensor | None: ...
def flatten_batch(tensor: Tensor | None) -> Tensor | None:
    """With its leading dimensions merged, if it has more than a kernel takes."""
    return tensor if tensor is None or tensor.dim() <= MOST_DIMS else tensor.flatten(0, -MOST_DIMS)


def unflatten_batch(result: Tensor, input: Tensor) -> Tensor:
    """The result of a kernel on `flatten_batch(input)`, with the input's leading dimensions."""
    return result.unflatten(0, input.shape[: 1 - MOST_DIMS]) if input.dim() > MOST_DIMS else result


def memory_order(tensor: Tensor) -> tuple[int, ...]:
    """The permutation that makes a tensor contiguous, if it needs one and a kernel can use it."""
    if tensor.is_contiguous() or tensor.dim() > MOST_DIMS:
        return ()
    order: list[int] = []
    strides = tensor.stride()
    for dim in range(tensor.dim()):  # An insertion sort: torch.compile cannot sort by strides.
        outer = [other for other in order if strides[other] >= strides[dim]]
        order.insert(len(outer), dim)
    return tuple(order) if tensor.permute(order).is_contiguous() else ()


def autocast_dtype(input: Tensor) -> torch.dtype | None:
    """The dtype that autocast would give a matrix product of `input`, if it applies."""
    if input.is_cpu and not torch.is_autocast_enabled("cpu"):  # Spares building the device.
        return None
    device_type = input.device.type
    if device_type == "meta" or input.dtype == torch.float64:
        return None
    return torch.get_autocast_dtype(device_type) if torch.is_autocast_enabled(device_type) else None
