"""`dropout(softmax(scale * query @ key.mT + previous)) @ value`, written out or as one call."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from torch import Tensor
from torch.fx import Node

from ... import backends
from ..graph.calls import alike, dimension, equal, is_tensor, name, require, shape, value
from ..graph.pattern import (
    NO_DROPOUT,
    Dropout,
    Match,
    Order,
    Pattern,
    after_permutes,
    compose,
    user,
)

_PRODUCTS = "matmul", "einsum"
_IDENTITY = 0, 1, 2, 3


class _Form(NamedTuple):
    """How the attention is written.

    `orders` permute the query, key and value to the kernel's `[batch, heads, tokens, features]`,
    and `output_order` permutes its result back.
    """

    orders: tuple[Order, Order, Order] = (_IDENTITY,) * 3
    output_order: Order = _IDENTITY
    dropout: Dropout = NO_DROPOUT
    divides: bool = False
    needs_scores: bool = False
    joins_heads: bool = False


def take_softmax(pattern: Pattern, node: Any) -> Node:
    """Take a softmax over the last dimension, and give its input."""
    x, dim, level, dtype = pattern.take(node, "softmax", "input", "dim", _stacklevel=3, dtype=None)
    require(dimension(dim, x) == len(shape(x)) - 1 and type(level) is int and dtype is None)
    return x


def attention(pattern: Pattern, node: Node) -> Iterator[Match]:
    scores = take_softmax(pattern, node)
    product, scale, divides, previous = _take_scores(pattern, scores)
    query, key, (queries, keys, letters) = _take_product(pattern, product, "bhlf,bhfs->bhls")
    feature = "".join(set(queries) - set(letters))
    query_order = _order(queries, letters[:3] + feature)
    key_order = _order(keys, letters[:2] + letters[3] + feature)

    weights, dropout = node, NO_DROPOUT
    if name(user(weights)) == "dropout":
        weights = user(weights)
        dropout = pattern.take_dropout(weights)
    output = user(weights)
    mixed, values, (letters, given, result) = _take_product(pattern, output, "bhls,bhsd->bhld")
    require(mixed is weights and len(shape(output)) == len(shape(scores)))
    feature = "".join(set(given) - set(letters))
    orders = query_order, key_order, _order(given, letters[:2] + letters[3] + feature)
    form = _Form(orders, _order(letters[:3] + feature, result), dropout, divides, not user(scores))
    yield from _matches(pattern, form, [output, scores], (query, key, values, previous, scale))


def scaled_dot_product_attention(pattern: Pattern, node: Node) -> Iterator[Match]:
    options = {"attn_mask": None, "dropout_p": 0.0, "is_causal": False, "scale": None}
    *tokens, mask, rate, is_causal, scale, grouped = pattern.take(
        node, "scaled_dot_product_attention", "query", "key", "value", **options, enable_gqa=False
    )
    require(mask is None and is_causal is False and grouped is False)
    require({len(shape(one)) for one in tokens} in ({3}, {4}))
    form = _Form(dropout=pattern.take_rate(node, rate))
    yield from _matches(pattern, form, [node], (*tokens, None, scale))


def _matches(pattern: Pattern, form: _Form, outputs: list[Node], inputs: Any) -> Iterator[Match]:
    """The kernel stores the heads side by side, so the copy that joins them is taken too."""
    yield pattern.match("attention", outputs, inputs, functools.partial(_attend, form))
    require(len(shape(outputs[0])) == 4)
    permuted, order, permutes = after_permutes(outputs[0])
    copy, sizes = user(permuted), shape(permuted)
    joins_heads = name(copy) in ("reshape", "flatten")
    if joins_heads:
        require(len(shape(copy)) == 3 and all(map(equal, sizes[:2], shape(copy)[:2])))
        pattern.add(copy)
    else:
        pattern.take(copy, "contiguous", "input")
    pattern.add(*permutes)
    form = form._replace(output_order=compose(form.output_order, order), joins_heads=joins_heads)
    yield pattern.match("attention", [copy, *outputs[1:]], inputs, functools.partial(_attend, form))


def _is_scaled_product(node: Any) -> bool:
    """Whether it is this layer's product. An earlier layer's scores have other users too."""
    if name(node) in ("mul", "div") and user(node):
        return any(name(operand) in _PRODUCTS for operand in node.args)
    return name(node) in _PRODUCTS and user(node) is not None


def _take_scores(pattern: Pattern, node: Node) -> tuple[Node, Any, bool, Node | None]:
    """The product, its scale, whether it is divided by that, and what is added then."""
    scores, scale, divides, previous = node, 1.0, False, None
    if name(node) == "add":
        node, previous = pattern.take(node, "add", "input", "other")
        if not _is_scaled_product(node):
            node, previous = previous, node
        require(is_tensor(previous) and alike(node, scores))
        require(value(previous).dtype == value(node).dtype)
    if name(node) in ("mul", "div"):
        divides = name(node) == "div"
        node, scale = pattern.take(node, name(node), "input", "other")
        if not divides and name(node) not in _PRODUCTS:
            node, scale = scale, node
        if is_tensor(scale):
            require(shape(scale) == ())
        else:
            require(isinstance(scale, Node) or scale != 0)
    return node, scale, divides, previous


def _take_product(pattern: Pattern, node: Any, as_matmul: str) -> tuple[Node, Node, list[str]]:
    """Its operands, and the letters of their dimensions and of the result's."""
    if name(node) == "einsum":
        equation, left, right = pattern.take(node, "einsum", "equation", "left", "right")
        require(type(equation) is str and len(shape(node)) == 4)
    else:
        equation, (left, right) = as_matmul, pattern.take(node, "matmul", "input", "other")
    terms = equation.replace(" ", "").replace("->", ",").split(",")
    require([len(set(term)) for term in terms if term.isalpha() and len(term) == 4] == [4, 4, 4])
    require({len(shape(one)) for one in (left, right, node)} in ({3}, {4}))
    return left, right, terms


def _order(letters: str, wanted: str) -> Order:
    require(sorted(letters) == sorted(wanted))
    return tuple(letters.index(letter) for letter in wanted)


def _with_heads(tensor: Tensor, order: Order = _IDENTITY) -> Tensor:
    tensor = tensor.unsqueeze(1) if tensor.dim() == 3 else tensor
    return tensor if order == _IDENTITY else tensor.permute(order)


def _attend(form: _Form, op: Callable[..., Any], *inputs: Any) -> tuple[Tensor, Any]:
    query, key, values = map(_with_heads, inputs[:3], form.orders)
    previous, scale = inputs[3:]
    has_heads = inputs[0].dim() == 4
    if isinstance(scale, Tensor):
        if scale.requires_grad or not scale.is_cpu or not backends.is_plain(scale) or not scale:
            query, scale = query / scale if form.divides else query * scale, 1.0
        else:
            scale = scale.item()
    if form.divides:
        scale = 1 / scale
    if previous is not None:
        heads = query.shape[:2] if has_heads else query.shape[:1]
        previous = _with_heads(previous.expand(*heads, query.shape[2], key.shape[2]))
    options = {"previous": previous, "scale": scale, "need_scores": form.needs_scores}
    output, scores = op(query, key, values, **form.dropout.options(), **options)
    if not has_heads:
        return output.squeeze(1), None if scores is None else scores.squeeze(1)
    output = output if form.output_order == _IDENTITY else output.permute(form.output_order)
    return output.flatten(2) if form.joins_heads else output, scores
