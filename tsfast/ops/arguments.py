"""The checks that stand between any caller and a raw pointer."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..backends import STORAGE_DTYPES

STORAGE = STORAGE_DTYPES
FLOAT32 = (torch.float32,)
BOOL = (torch.bool,)
INT64 = (torch.int64,)


def sizes(name: str, tensor: Tensor, dims: int) -> Sequence[int]:
    """The shape of a tensor that sets the sizes of the call."""
    if tensor.dim() != dims or tensor.numel() == 0:
        raise ValueError(f"{name} must have {dims} non-empty dimensions, not {tuple(tensor.shape)}")
    return tensor.shape


def expect(
    like: Tensor,
    shape: Sequence[int],
    dtypes: tuple[torch.dtype, ...],
    *,
    dense: bool = False,
    **tensors: Tensor | None,
) -> None:
    """Each tensor that is given has this shape, one of these dtypes, and `like`'s device."""
    device = like.device
    for name, tensor in tensors.items():
        if tensor is None:
            continue
        if tensor.shape != shape:
            raise ValueError(f"{name} must have shape {tuple(shape)}, not {tuple(tensor.shape)}")
        if tensor.dtype not in dtypes:
            raise TypeError(f"{name} must be one of {dtypes}, not {tensor.dtype}")
        if tensor.device != device:
            raise ValueError(f"{name} must be on {device}, not {tensor.device}")
        if dense and not tensor.is_contiguous():
            raise ValueError(f"{name} must be contiguous")


def expect_parameters(like: Tensor, shape: Sequence[int], **tensors: Tensor | None) -> None:
    expect(like, shape, FLOAT32, dense=True, **tensors)


def require(condition: bool, message: str) -> None:
    if not condition:
        raise ValueError(message)


def empty(like: Tensor, shape: Sequence[int], dtype: torch.dtype = torch.float32) -> Tensor:
    return like.new_empty(shape, dtype=dtype)


def empty_series(like: Tensor, dtype: torch.dtype) -> Tensor:
    """Like `[B, L, C]`, and stored as `[B, C, L]` if that is, as PyTorch's elementwise ops do."""
    require(dtype in STORAGE, "the output must be float32, bfloat16 or float16")
    batch, length, variables = like.shape
    if like.stride(1) == 1 and like.stride(2) > 1:
        strides = (variables * length, 1, length)
        return like.new_empty_strided(like.shape, strides, dtype=dtype)
    return like.new_empty((batch, length, variables), dtype=dtype)
