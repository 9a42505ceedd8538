"""Attention for heads whose keys all fit one tile, so that a softmax needs no second pass.

A program has one head, and takes its queries a tile at a time. Backward computes the weights again.
It is a single warp: several would pass each product's operands to one another, and wait for them.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from .common import launch
from .common.dropout import describe_dropout, factors
from .common.memory import narrow
from .common.products import dot, matmul_format, operand, transposed

__all__ = ["attention_backward", "attention_forward"]

_LOG2_E = tl.constexpr(1.4426950408889634)
_QUERIES = tl.constexpr(16)  # Of a tile: the least that fills a warp's matrix product.


class _Matrices(NamedTuple):
    """A `[batch, heads, ROWS, COLUMNS]` tensor."""

    data: Any
    strides: tuple[Any, ...]
    ROWS: tl.constexpr
    COLUMNS: tl.constexpr


class _Attention(NamedTuple):
    query: _Matrices
    key: _Matrices
    value: _Matrices
    previous: _Matrices | None
    dropout: Any
    scale: float
    HEADS: tl.constexpr
    KEY_TILE: tl.constexpr
    FEATURE_TILE: tl.constexpr
    DEPTH: tl.constexpr
    """The features' tile in a product that sums over them, where `tl.dot` needs 16 or more."""
    FORMAT: tl.constexpr


def _matrices(tensor: Tensor | None) -> Any:
    """Triton knows only whether 16 divides a stride, unless it is a constant."""
    if tensor is None:
        return None
    strides: tuple[Any, ...] = tensor.stride()
    if strides[0] == tensor.shape[1:].numel():  # Then none depends on the batch's size.
        strides = tuple(map(tl.constexpr, strides))
    return _Matrices(tensor, strides, *map(tl.constexpr, tensor.shape[2:]))


def _describe(
    inputs: tuple[Any, ...], seed: Tensor | None, scale: float, rate: float, out: Tensor
) -> _Attention:
    _, heads, _, features = inputs[0].shape
    keys, value_features = inputs[2].shape[2:]
    is_amd = isinstance(launch.hardware(out.device).architecture, str)
    narrowest = 16 if is_amd else 8  # What the matrix cores take.
    width = max(narrowest, triton.next_power_of_2(max(features, value_features)))
    tiles = max(16, triton.next_power_of_2(keys)), width, max(16, width)
    settings = describe_dropout(seed, rate), float(scale), *map(tl.constexpr, (heads, *tiles))
    return _Attention._make((*map(_matrices, inputs), *settings, matmul_format(out)))


@triton.jit
def _places(
    tensor: _Matrices, row: tl.tensor, column: tl.tensor, HEADS: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The addresses in this program's head, and which of them exist."""
    b, head = (tl.program_id(0) // HEADS).to(tl.int64), (tl.program_id(0) % HEADS).to(tl.int64)
    first = tensor.data + (b * tensor.strides[0] + head * tensor.strides[1])
    row, column = row[:, None], column[None, :]
    offsets = row.to(tl.int64) * tensor.strides[2] + column.to(tl.int64) * tensor.strides[3]
    return first + offsets, (row < tensor.ROWS) & (column < tensor.COLUMNS)


@triton.jit
def _load(tensor: _Matrices, row: tl.tensor, column: tl.tensor, HEADS: tl.constexpr) -> tl.tensor:
    addresses, inside = _places(tensor, row, column, HEADS)
    return tl.load(addresses, inside, other=0.0).to(tl.float32)


@triton.jit
def _store(
    tensor: _Matrices, row: tl.tensor, column: tl.tensor, values: tl.tensor, HEADS: tl.constexpr
) -> None:
    addresses, inside = _places(tensor, row, column, HEADS)
    tl.store(addresses, narrow(values, tensor.data.dtype.element_ty), inside)


@triton.jit
def _tokens(a: _Attention, tensor: _Matrices, token: tl.tensor, WIDTH: tl.constexpr) -> tl.tuple:
    return operand(_load(tensor, token, tl.arange(0, WIDTH), a.HEADS), a.FORMAT, IN_PAIRS=True)


@triton.jit
def _scores(a: _Attention, keys: tl.tuple, i: tl.tensor) -> tl.tensor:
    scores = dot(_tokens(a, a.query, i, a.DEPTH), transposed(keys), None, a.FORMAT) * a.scale
    if a.previous is not None:
        scores += _load(a.previous, i, tl.arange(0, a.KEY_TILE), a.HEADS)
    return scores


@triton.jit
def _softmax(a: _Attention, scores: tl.tensor) -> tl.tensor:
    scores = tl.where(tl.arange(0, a.KEY_TILE)[None, :] < a.key.ROWS, scores, float("-inf"))
    powers = tl.exp2((scores - tl.max(scores, 1, keep_dims=True)) * _LOG2_E)
    return powers * (1 / tl.sum(powers, 1, keep_dims=True))


@triton.jit
def _dropped(a: _Attention, values: tl.tensor, i: tl.tensor) -> tl.tensor:
    if a.dropout is not None:
        first = (tl.program_id(0).to(tl.int64) * a.query.ROWS + i[:, None]) * a.key.ROWS
        values *= factors(a.dropout, first, tl.arange(0, a.KEY_TILE)[None, :])
    return values


@triton.jit
def attention_kernel(a: _Attention, out: _Matrices, new_scores: _Matrices) -> None:
    j, feature = tl.arange(0, a.KEY_TILE), tl.arange(0, a.FEATURE_TILE)
    keys, values = _tokens(a, a.key, j, a.DEPTH), _tokens(a, a.value, j, a.FEATURE_TILE)
    for first in range(0, a.query.ROWS, _QUERIES):
        i = first + tl.arange(0, _QUERIES)
        scores = _scores(a, keys, i)
        if new_scores is not None:
            _store(new_scores, i, j, scores, a.HEADS)
        weights = operand(_dropped(a, _softmax(a, scores), i), a.FORMAT, IN_PAIRS=True)
        _store(out, i, feature, dot(weights, values, None, a.FORMAT), a.HEADS)


@triton.jit
def attention_backward_kernel(
    a: _Attention,
    dout: _Matrices,
    dnew_scores: _Matrices,
    dquery: _Matrices,
    dkey: _Matrices,
    dvalue: _Matrices,
    dprevious: _Matrices,
) -> None:
    j, feature = tl.arange(0, a.KEY_TILE), tl.arange(0, a.FEATURE_TILE)
    keys, values = _tokens(a, a.key, j, a.DEPTH), _tokens(a, a.value, j, a.DEPTH)
    narrow_keys = _tokens(a, a.key, j, a.FEATURE_TILE)
    dkeys = tl.full((a.KEY_TILE, a.FEATURE_TILE), 0, tl.float32)
    dvalues = dkeys
    for first in range(0, a.query.ROWS, _QUERIES):
        i = first + tl.arange(0, _QUERIES)
        weights = _softmax(a, _scores(a, keys, i))
        kept = operand(_dropped(a, weights, i), a.FORMAT, IN_PAIRS=True)
        dvalues = dot(transposed(kept), _tokens(a, dout, i, a.FEATURE_TILE), dvalues, a.FORMAT)
        dweights = dot(_tokens(a, dout, i, a.DEPTH), transposed(values), None, a.FORMAT)
        dweights = _dropped(a, dweights, i)
        dscores = weights * (dweights - tl.sum(weights * dweights, 1, keep_dims=True))
        if dnew_scores is not None:
            dscores += _load(dnew_scores, i, j, a.HEADS)
        if dprevious is not None:
            _store(dprevious, i, j, dscores, a.HEADS)
        dproduct = operand(dscores, a.FORMAT, IN_PAIRS=True)
        dkeys = dot(transposed(dproduct), _tokens(a, a.query, i, a.FEATURE_TILE), dkeys, a.FORMAT)
        _store(dquery, i, feature, dot(dproduct, narrow_keys, None, a.FORMAT) * a.scale, a.HEADS)
    _store(dkey, j, feature, dkeys * a.scale, a.HEADS)
    _store(dvalue, j, feature, dvalues, a.HEADS)


def attention_forward(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    previous: Tensor | None,
    seed: Tensor | None,
    scale: float,
    rate: float,
    out: Tensor,
    scores: Tensor | None,
) -> None:
    call = _describe((query, key, value, previous), seed, scale, rate, out)
    launch.launch(
        attention_kernel,
        query.shape[:2].numel(),
        call,
        _matrices(out),
        _matrices(scores),
        warps=1,
    )


def attention_backward(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    previous: Tensor | None,
    seed: Tensor | None,
    dout: Tensor,
    dscores: Tensor | None,
    scale: float,
    rate: float,
    *grads: Tensor | None,
) -> None:
    call = _describe((query, key, value, previous), seed, scale, rate, dout)
    tensors = map(_matrices, (dout, dscores, *grads))
    launch.launch(attention_backward_kernel, query.shape[:2].numel(), call, *tensors, warps=1)
