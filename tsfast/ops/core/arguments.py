"""For contracts: the checks between any caller and a raw pointer, and empty outputs."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...backends import STORAGE_DTYPES, stock_masks
from ...backends.reference.dropout import ACTIVATIONS

STORAGE = STORAGE_DTYPES
FLOAT32 = (torch.float32,)
BOOL = (torch.bool,)
INT64 = (torch.int64,)

MOST_DIMS = 4
"""Of a tensor that a kernel takes."""
MOST_STEPS = 2**31 - 1
"""Of a stride, a padding or a window. The kernels' products of them then fit 64 bits."""


def require(condition: bool, message: str) -> None:
    if not condition:
        raise ValueError(message)


def sizes(name: str, tensor: Tensor, dims: int) -> Sequence[int]:
    """The shape of a tensor that sets the sizes of the call."""
    if tensor.dim() != dims or tensor.numel() == 0:
        raise ValueError(f"{name} must have {dims} non-empty dimensions, not {tuple(tensor.shape)}")
    return tensor.shape


def input_sizes(name: str, tensor: Tensor, dims: int | None = None) -> Sequence[int]:
    """`sizes` of an input in a storage dtype. Without `dims`, it may have any rank that fits."""
    if dims is None:
        dims = tensor.dim()
        require(dims <= MOST_DIMS, f"{name} may have {MOST_DIMS} dimensions at most")
    expect(tensor, sizes(name, tensor, dims), STORAGE, contiguous=False, **{name: tensor})
    return tensor.shape


def expect(
    like: Tensor,
    shape: Sequence[int],
    dtypes: tuple[torch.dtype, ...],
    *,
    contiguous: bool = False,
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
        if contiguous and not tensor.is_contiguous():
            raise ValueError(f"{name} must be contiguous")


def expect_parameters(like: Tensor, shape: Sequence[int], **tensors: Tensor | None) -> None:
    expect(like, shape, FLOAT32, contiguous=True, **tensors)


def expect_rows(x: Tensor, width: int) -> None:
    """A kernel is not told a tensor's rank, so one that works on rows is told their width."""
    require(tuple(input_sizes("x", x)[-1:]) == (width,), "width must be x's last size")


def expect_draws(like: Tensor, draws: Tensor | None, shape: Sequence[int], backend: str) -> None:
    """A seed, or on the CPU a stock mask for a tensor of this shape."""
    is_mask = draws is not None and draws.numel() > 1 and backend == "cpu"
    words = stock_masks.words_for(math.prod(shape)) if is_mask else 1
    expect(like, (words,), INT64, contiguous=True, draws=draws)


def expect_dropout(
    like: Tensor, draws: Tensor | None, rate: float, shape: Sequence[int], backend: str
) -> None:
    expect_draws(like, draws, shape, backend)
    require(0 <= rate <= 1, "the dropout rate must be between 0 and 1")
    require((draws is None) == (rate == 0), "draws and a dropout rate come together")


def expect_activation(activation: int) -> None:
    require(0 <= activation < len(ACTIVATIONS), f"activation must index {ACTIVATIONS}")


def expect_storage_dtype(dtype: torch.dtype) -> None:
    require(dtype in STORAGE, "the output must be float32, bfloat16 or float16")


def empty(like: Tensor, shape: Sequence[int], dtype: torch.dtype = torch.float32) -> Tensor:
    return like.new_empty(shape, dtype=dtype)


def empty_result(
    like: Tensor, shape: Sequence[int], dtype: torch.dtype, order: Sequence[int] = ()
) -> Tensor:
    """In a dtype that the caller chose. It is contiguous, or is once it is permuted by `order`."""
    expect_storage_dtype(dtype)
    if not order:
        return empty(like, shape, dtype)
    require(sorted(order) == list(range(len(shape))), "order must permute the dimensions")
    return torch.empty_permuted(shape, tuple(order), dtype=dtype, device=like.device)


def empty_series(like: Tensor, dtype: torch.dtype) -> Tensor:
    """Like `[B, L, C]`, and stored as `[B, C, L]` if that is, as PyTorch's elementwise ops do."""
    if like.stride(1) == 1 and like.stride(2) > 1:
        return empty_time_contiguous(like, dtype)
    return empty_result(like, like.shape, dtype)


def empty_time_contiguous(like: Tensor, dtype: torch.dtype) -> Tensor:
    """Like `[B, L, C]`, but stored as `[B, C, L]`."""
    expect_storage_dtype(dtype)
    _, length, variables = like.shape
    return like.new_empty_strided(like.shape, (variables * length, 1, length), dtype=dtype)


def empty_layer_gradients(
    x: Tensor, weight: Tensor, need_dx: bool
) -> tuple[Tensor | None, Tensor, Tensor]:
    """`dx, dweight, dbias` of a linear layer or a convolution."""
    dx = empty(x, x.shape, x.dtype) if need_dx else None
    return dx, empty(x, weight.shape), empty(x, weight.shape[:1])
