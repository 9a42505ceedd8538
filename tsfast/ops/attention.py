"""`scores = scale * query @ key.mT + previous` and `out = dropout(softmax(scores)) @ value`.

Tokens are `[batch, heads, tokens, features]`. The kernels store them with the heads
side by side, as the projections around an attention hold them.
"""

from typing import Any

import torch
from torch import Size, Tensor

from ..backends.reference import attention as reference
from ..backends.triton_limits import MOST_GPU_HEAD_FEATURES, MOST_GPU_KEYS, fits_triton_attention
from .core.arguments import (
    STORAGE,
    empty,
    empty_result,
    expect,
    expect_dropout,
    expect_storage_dtype,
    input_sizes,
    require,
)
from .core.autograd import Differentiable, Tensors
from .core.registry import primitive

Shape = tuple[int, int, int, int]


def _shapes(
    query: Tensor, key: Tensor, value: Tensor, previous: Tensor | None, backend: str
) -> tuple[Shape, Shape]:
    """Those of the output and the scores."""
    batch, heads, queries, features = input_sizes("query", query, 4)
    keys, value_features = input_sizes("value", value, 4)[2:]
    expect(query, (batch, heads, keys, features), STORAGE, key=key)
    expect(query, (batch, heads, keys, value_features), STORAGE, value=value)
    expect(query, (batch, heads, queries, keys), STORAGE, previous=previous)
    fits = backend != "triton" or fits_triton_attention(key, value)
    require(
        fits,
        f"Triton's kernel takes up to {MOST_GPU_KEYS} keys of {MOST_GPU_HEAD_FEATURES} features",
    )
    return (batch, heads, queries, value_features), (batch, heads, queries, keys)


def _empty_tokens(like: Tensor, shape: Shape | Size, dtype: torch.dtype) -> Tensor:
    expect_storage_dtype(dtype)
    _, heads, tokens, features = shape
    strides = tokens * heads * features, features, heads * features, 1
    return like.new_empty_strided(shape, strides, dtype=dtype)


def _flops(query: Size, key: Size, value: Size, *_: Any) -> int:
    return 2 * query[2] * (key.numel() + value.numel())


@primitive(contract_only=["need_scores", "dtype"], flops=_flops)
def attention_forward(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    previous: Tensor | None,
    draws: Tensor | None,
    scale: float,
    rate: float,
    need_scores: bool,
    dtype: torch.dtype,
    backend: str,
) -> tuple[Tensor, Tensor | None]:
    """Outputs `out, scores`."""
    out_shape, scores_shape = _shapes(query, key, value, previous, backend)
    expect_dropout(query, draws, rate, scores_shape, backend)
    promoted = dtype if previous is None else torch.promote_types(dtype, previous.dtype)
    scores = empty_result(query, scores_shape, promoted) if need_scores else None
    return _empty_tokens(query, out_shape, dtype), scores


@primitive(contract_only=["need_dprevious"], flops=lambda *args: 2 * _flops(*args))
def attention_backward(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    previous: Tensor | None,
    draws: Tensor | None,
    dout: Tensor,
    dscores: Tensor | None,
    scale: float,
    rate: float,
    need_dprevious: bool,
    backend: str,
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """Outputs the gradients of the first four arguments."""
    out_shape, scores_shape = _shapes(query, key, value, previous, backend)
    expect_dropout(query, draws, rate, scores_shape, backend)
    expect(query, out_shape, STORAGE, dout=dout)
    expect(query, scores_shape, STORAGE, dscores=dscores)
    dquery, dkey, dvalue = (_empty_tokens(one, one.shape, one.dtype) for one in (query, key, value))
    if previous is None or not need_dprevious:
        return dquery, dkey, dvalue, None
    return dquery, dkey, dvalue, empty(previous, scores_shape, previous.dtype)


def _save(ctx: Any, inputs: tuple[Any, ...], _: Tensors) -> None:
    *tensors, ctx.scale, ctx.rate, _need_scores, _dtype = inputs
    ctx.save_for_backward(*tensors)


def _backward(ctx: Any, saved: Any, dout: Tensor | None, dscores: Tensor | None) -> Tensors:
    if dout is None:
        query, _, value = saved[:3]
        dout = query.new_zeros(()).expand(*query.shape[:3], value.shape[3])
    settings = ctx.scale, ctx.rate, ctx.needs_input_grad[3], ctx.backend
    return attention_backward(*saved, dout, dscores, *settings)


def _unfused(ctx: Any, saved: Any) -> Tensors:
    query, key, value, previous, draws = saved
    tokens = query.float(), key.float(), value.float()
    return reference.attention(*tokens, previous, ctx.scale, ctx.rate, draws)


attention = Differentiable(attention_forward, _save, _backward, _unfused)
