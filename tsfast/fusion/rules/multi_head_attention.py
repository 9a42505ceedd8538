"""`nn.MultiheadAttention` and `nn.TransformerEncoderLayer` without masks, each a single call."""

import inspect
from collections.abc import Iterator
from typing import Any

import torch.nn.functional as F
from torch import Tensor
from torch.fx import Node

from ... import functional
from ..graph.calls import name, require, shape
from ..graph.pattern import NO_DROPOUT, Dropout, Match, Pattern, call_with

_TOKENS = "query", "key", "value"
_PROJECTIONS = "in_proj_weight", "in_proj_bias", "out_proj_weight", "out_proj_bias"
_ABSENT = "bias_k", "bias_v", "key_padding_mask", "attn_mask", "static_k", "static_v"
_OFF = "add_zero_attn", "use_separate_proj_weight", "is_causal"


def multi_head_attention_forward(pattern: Pattern, node: Node) -> Iterator[Match]:
    """What `nn.MultiheadAttention` calls. Its tokens are `[tokens, batch, features]`."""
    require(node.target is F.multi_head_attention_forward)
    call = inspect.signature(F.multi_head_attention_forward).bind(*node.args, **node.kwargs)
    call.apply_defaults()
    given = call.arguments
    require(all(given[key] is None for key in _ABSENT) and all(given[key] is False for key in _OFF))
    require(len(shape(given["query"])) == 3 and type(given["training"]) is bool)
    pattern.add(node)
    dropout = pattern.take_rate(node, given["dropout_p"]) if given["training"] else NO_DROPOUT
    inputs = [given[key] for key in (*_TOKENS, "num_heads", *_PROJECTIONS)]
    replacement = call_with(dropout=dropout, batch_first=False)
    yield pattern.match(multi_head_attention, pattern.take_results(node, 1), inputs, replacement)


def native_encoder_layer(pattern: Pattern, node: Node) -> Iterator[Match]:
    """What `nn.TransformerEncoderLayer` calls in inference, if its batch comes first."""
    require(name(node) == "_transformer_encoder_layer_fwd" and not node.kwargs)
    require(len(node.args) == 20 and node.args[18] is None)  # That is the mask.
    pattern.add(node)
    yield pattern.match(encoder_layer, [node], (node.args[0], *node.args[2:18]))


def multi_head_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    heads: int,
    *projections: Any,
    dropout: Dropout = NO_DROPOUT,
    batch_first: bool = True,
) -> Tensor:
    weight, bias, out_weight, out_bias = projections
    if query is key is value:
        projected = _project(query, weight, bias).chunk(3, 2)
    else:
        biases = [None] * 3 if bias is None else bias.chunk(3)
        projected = tuple(map(_project, (query, key, value), weight.chunk(3), biases))
    order = (0, 2, 1, 3) if batch_first else (1, 2, 0, 3)
    by_head = [part.unflatten(2, (heads, -1)).permute(order) for part in projected]
    mixed, _ = functional.attention(*by_head, **dropout.options())
    joined = mixed.movedim((0, 1, 2, 3), order).flatten(2).contiguous()
    return functional.linear(joined, out_weight, out_bias)


def _project(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """A batch that came first has been transposed by the layer, and need not be copied."""
    if x.is_contiguous():
        return functional.linear(x, weight, bias)
    return functional.linear(x.transpose(0, 1), weight, bias).transpose(0, 1)


def encoder_layer(x: Tensor, heads: int, *rest: Any) -> Tensor:
    projections, (uses_gelu, norm_first, eps), layers = rest[:4], rest[4:7], rest[11:]
    activation = "gelu" if uses_gelu else "relu"

    def attend(x: Tensor) -> Tensor:
        return multi_head_attention(x, x, x, heads, *projections)

    def mix(x: Tensor) -> Tensor:
        return functional.feed_forward(x, *layers, activation=activation)

    for block, (weight, bias) in ((attend, rest[7:9]), (mix, rest[9:11])):
        if norm_first:
            x = x + block(functional.layer_norm(x, weight, bias, eps))
        else:
            x = functional.layer_norm(x + block(x), weight, bias, eps)
    return x
