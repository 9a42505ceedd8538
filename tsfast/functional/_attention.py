"""Attention without a mask, for heads whose keys and values fit in the cache."""

from numbers import Real

import torch.nn.functional as F
from torch import Tensor

from .. import backends
from ..backends.reference import attention as reference
from ..ops import attention as ops
from ..ops.core import call_cache
from ._checks import check_dropout, check_layout, check_operand, check_positive
from ._dispatch import dispatch
from ._operands import autocast_dtype, dropout_draws


def attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    *,
    previous: Tensor | None = None,
    scale: float | None = None,
    dropout: float = 0.0,
    need_scores: bool = False,
    stock_mask: bool = False,
) -> tuple[Tensor, Tensor | None]:
    """`dropout(softmax(scores)) @ value`, where `scores = scale * query @ key.mT + previous`.

    At sizes that tsfast leaves to PyTorch's fused attention, there is no second derivative. Take
    one under `use_backend("cpu")` or `use_backend("reference")`.

    Args:
        query: `[batch, heads, queries, features]`.
        key: `[batch, heads, keys, features]`.
        value: `[batch, heads, keys, value_features]`.
        previous: `[batch, heads, queries, keys]`: an earlier layer's scores, or an additive mask.
        scale: By default, `1 / sqrt(features)`.
        dropout: The share of the weights to drop. It always applies, so pass 0 in eval mode.
        need_scores: Whether to return the scores, for a later layer's `previous`.
        stock_mask: As for `dropout`.

    Returns:
        The output, `[batch, heads, queries, value_features]`, and the scores or None. A kernel
        stores the output as `[batch, queries, heads, value_features]`, so joining heads is free.

    Raises:
        TypeError: An operand is not a floating-point tensor, the first three differ in
            dtype, or `scale` is not a number.
        ValueError: The shapes or devices disagree, or `dropout` is out of range.
    """
    settings = scale, dropout, need_scores, bool(stock_mask)
    return call_cache.call(_attention, (query, key, value, previous), *settings)


def _attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    previous: Tensor | None,
    scale: float | None,
    dropout: float,
    need_scores: bool,
    stock_mask: bool,
) -> tuple[Tensor, Tensor | None]:
    for name, tensor in (("query", query), ("key", key), ("value", value)):
        check_layout(name, tensor, 4, "[batch, heads, tokens, features]")
    batch, heads, queries, features = query.shape
    keys = key.shape[2]
    check_positive(keys=keys, features=features, value_features=value.shape[3])
    check_operand("key", key, (batch, heads, keys, features), query)
    check_operand("value", value, (batch, heads, keys, value.shape[3]), query)
    check_operand("previous", previous, (batch, heads, queries, keys), query)
    check_dropout(dropout)
    if scale is None:
        scale = features**-0.5
    elif not isinstance(scale, (float, Real)):
        raise TypeError(f"scale must be a number, not {type(scale).__name__}: use float(scale).")
    dtype = autocast_dtype(query)
    if dtype is None and not query.dtype == key.dtype == value.dtype:
        raise TypeError(
            f"query, key and value are {query.dtype}, {key.dtype} and {value.dtype}: convert them "
            "to one dtype."
        )

    def fused(backend: str) -> tuple[Tensor, Tensor | None]:
        draws = dropout_draws(query, dropout, stock_mask, (batch, heads, queries, keys))
        settings = float(scale), float(dropout), bool(need_scores), dtype or query.dtype
        return ops.attention(query, key, value, previous, draws, *settings, backend)

    def unfused() -> tuple[Tensor, Tensor | None]:
        # PyTorch's own fused attention has no second or forward-mode derivative.
        in_steps = backends.requested() == "reference" or backends.transform_in_effect()
        if previous is None and not need_scores and not in_steps:
            out = F.scaled_dot_product_attention(query, key, value, None, dropout, scale=scale)
            return out, None
        out, scores = reference.attention(query, key, value, previous, float(scale), float(dropout))
        return out, scores if need_scores else None

    options = {
        "previous": previous,
        "dropout": dropout,
        "stock_mask": stock_mask and dropout > 0,
        "need_scores": need_scores,
    }
    return dispatch(fused, unfused, "attention", query, key, value, **options)
