"""Which calls the Triton kernels of the blocks take, and at which `auto` gives them one.

Each limit takes the arguments of its function in `tsfast.functional`. None has been timed on a GPU:
they follow from the GPU model, and from how the kernels divide their work.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .reference.batch_norm import BatchNormState

# What Triton's kernels take. The contracts hold them to it as well.
MOST_GPU_FEATURES = 32
"""Of a feed-forward block's input and output."""
MOST_GPU_KEYS, MOST_GPU_HEAD_FEATURES = 128, 16
MOST_GPU_WINDOW = 64
"""Of a moving average."""
MOST_GPU_STEPS = 2**30 - 1
"""Of a convolution's row, with its padding."""

_FEWEST_ELEMENTS = 2**16  # Fewer would never repay a compilation.
_MOST_LENGTHS = 8
_compiled_lengths: dict[str, set[tuple[int, ...]]] = defaultdict(set)


def feed_forward(x: Tensor, *layers: Any, **_: Any) -> bool:
    """While the hidden values are most of the traffic, and that takes longer than the host does."""
    rows, hidden = x.numel() // x.shape[-1], layers[0].shape[0]
    return hidden >= 2 * _outer_width(x, *layers) and rows * hidden >= 2**22


def _outer_width(x: Tensor, *layers: Any) -> int:
    return max(layers[0].shape[1], layers[2].shape[0])


def fits_triton_attention(key: Tensor, value: Tensor) -> bool:
    features = max(key.shape[3], value.shape[3])
    return key.shape[2] <= MOST_GPU_KEYS and features <= MOST_GPU_HEAD_FEATURES


def fits_triton_depthwise(
    x: Tensor, stride: int = 1, padding: tuple[int, int] = (0, 0), dilation: int = 1
) -> bool:
    return stride == dilation == 1 and x.shape[2] + sum(padding) <= MOST_GPU_STEPS


def _is_worth_compiling(op: str, *lengths: int) -> bool:
    """These kernels take seconds to compile for each length, so only the first few get one."""
    if torch.compiler.is_dynamo_compiling() or any(type(one) is not int for one in lengths):
        return True  # A compiled graph is not asked again when its sizes change.
    known = _compiled_lengths[op]
    if len(known) < _MOST_LENGTHS:
        known.add(lengths)
    return lengths in known


def depthwise_conv1d(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: int = 1,
    padding: tuple[int, int] = (0, 0),
    *_: Any,
    **__: Any,
) -> bool:
    """A program has one channel, and reads along its rows."""
    rows, width = x.shape[0], x.shape[2]
    shortest = min(width, width + sum(padding) - weight.shape[2] + 1)
    is_long = x.stride(2) == 1 and shortest >= 16 and rows * shortest >= 1024
    return is_long and x.numel() >= _FEWEST_ELEMENTS


def batch_norm(
    x: Tensor, norm: BatchNormState, dim: int = 1, *, activation: str | None = None, **_: Any
) -> bool:
    """cuDNN is near its bytes too, so the gain is the activation's passes."""
    has_rows = (x.dim(), dim) == (3, 1) and x.is_contiguous() and x.shape[2] >= 16
    return bool(activation) and has_rows and x.numel() >= _FEWEST_ELEMENTS


def decompose(x: Tensor, *_: Any, **__: Any) -> bool:
    return x.numel() >= _FEWEST_ELEMENTS


def attention(
    query: Tensor, key: Tensor, *_: Any, previous: Tensor | None, need_scores: bool, **__: Any
) -> bool:
    """A warp has one head. Without scores in or out, PyTorch has a fused kernel for long ones."""
    lengths = query.shape[2], key.shape[2]
    longest = MOST_GPU_KEYS if need_scores or previous is not None else 64
    fills_gpu = query.shape[0] * query.shape[1] >= 512 and min(lengths) >= 8
    return fills_gpu and max(lengths) <= longest


_BEYOND: dict[str, Callable[..., bool]] = {
    "attention": lambda query, key, value, **_: not fits_triton_attention(key, value),
    "batch_norm": lambda x, *_, **__: x.dim() > 3,
    "decompose": lambda x, kernel_size, **_: kernel_size > MOST_GPU_WINDOW,
    "depthwise_conv1d": lambda x, weight, bias, *geometry, **_: (
        not fits_triton_depthwise(x, *geometry)
    ),
    "feed_forward": lambda *arguments, **_: _outer_width(*arguments) > MOST_GPU_FEATURES,
}
# The lengths that a Triton kernel is compiled for.
_LENGTHS: dict[str, Callable[..., tuple[int, ...]]] = {
    "attention": lambda query, key, *_: (query.shape[2], key.shape[2]),
    "batch_norm": lambda x, *_: (x.shape[2],),
    "decompose": lambda x, *_: (x.shape[1],),
    "depthwise_conv1d": lambda x, *_: (x.shape[2],),
}
_WITH_PRODUCTS = "attention", "feed_forward", "patch_embed", "patch_mixer"


def _is_radeon(x: Tensor) -> bool:
    """AMD's Instinct GPUs have waves of 64."""
    return bool(torch.version.hip) and torch.cuda.get_device_properties(x.device).warp_size == 32


def is_beyond(op: str, *arguments: Any, **options: Any) -> bool:
    """Whether the kernel cannot take a call, even if its back end was asked for."""
    return op in _BEYOND and _BEYOND[op](*arguments, **options)


def drawback(op: str, *arguments: Any, **options: Any) -> str | None:
    """Why `auto` leaves to the stock operators a call whose size would suit the kernel."""
    if op in _WITH_PRODUCTS and _is_radeon(arguments[0]):
        return "on a Radeon its kernels spill kilobytes of registers"
    # Which mask is drawn must not depend on the calls that came before.
    is_capped = op in _LENGTHS and not options.get("dropout")
    if is_capped and not _is_worth_compiling(op, *_LENGTHS[op](*arguments)):
        return f"its kernel has been compiled for {_MOST_LENGTHS} other lengths"
    return None
