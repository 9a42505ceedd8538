"""Attention over a few dozen tokens, and the mixers' gated attention."""

from numbers import Real

import torch.nn.functional as F
from torch import Tensor

from ... import backends, ops
from ...backends.reference import blocks as reference
from ...ops import plans
from .._checks import check_dropout, check_floating, check_layout, check_operand, check_positive
from .._dispatch import autocast_dtype
from ._common import check_rows, launch, takes_kernel


def attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    *,
    previous: Tensor | None = None,
    scale: float | None = None,
    dropout: float = 0.0,
    need_scores: bool = False,
) -> tuple[Tensor, Tensor | None]:
    """`dropout(softmax(scores)) @ value`, and `scores = scale * query @ key.mT + previous`.

    Tensors are `[batch, heads, tokens, features]`, and the scores `[batch, heads, queries, keys]`.
    `scale` defaults to `1 / sqrt(features)`. The scores are None unless `need_scores` is set.
    """
    return plans.call(_attention, (query, key, value, previous), scale, dropout, need_scores)


def _attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    previous: Tensor | None,
    scale: float | None,
    dropout: float,
    need_scores: bool,
) -> tuple[Tensor, Tensor | None]:
    operands = query, key, value, previous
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
    if takes_kernel("attention", query, key, value, previous=previous, dropout=dropout):
        settings = float(scale), float(dropout), bool(need_scores), dtype or query.dtype
        op = ops.blocks.attention.attend
        return launch(operands, op, *settings, activations=4, rate=dropout)
    # PyTorch's own fused attention has no second or forward-mode derivative.
    in_steps = backends.requested() == "reference" or backends.transform_in_effect()
    if previous is None and not need_scores and not in_steps:
        return F.scaled_dot_product_attention(query, key, value, None, dropout, scale=scale), None
    out, scores = reference.attention(query, key, value, previous, float(scale), float(dropout))
    return out, scores if need_scores else None


def softmax_gate(x: Tensor, logits: Tensor) -> Tensor:
    """`x * softmax(logits)` over the last dimension, for two tensors of one shape."""
    return plans.call(_softmax_gate, (x, logits))


def _softmax_gate(x: Tensor, logits: Tensor) -> Tensor:
    operands = x, logits
    width = check_rows(x)
    check_floating("logits", logits)
    check_operand("logits", logits, x.shape, x)
    if not takes_kernel("softmax_gate", x, logits):
        return reference.softmax_gate(x, logits)
    return launch(operands, ops.blocks.gate.gate, width, activations=2)
