"""Feed-forward, backward.

The input's gradient is a sum over the hidden units, and the weights' are sums over the rows. Each
has its own pass, which computes the hidden values again.
"""

import triton
import triton.language as tl
from torch import Tensor

from ..common.launch import ceil_div, count_splits, launch
from ..common.memory import block, only_if
from ..common.partials import add_partials, new_partials, work_range
from ..common.products import dot, operand, transposed
from .forward import UNITS
from .layers import ROWS, Layers, describe_layers, hidden_values, load_weight1, load_weight2
from .rows import Rows, describe_rows, load_operand, load_rows, store_rows

# The weights' pass transposes the tile, so that the hidden values are the products' left operands,
# which stay in registers.
_SUM_UNITS, _SUM_ROWS = tl.constexpr(64), tl.constexpr(32)


@triton.jit(do_not_specialize=["count"])
def feed_forward_dx_kernel(
    x: Rows, layers: Layers, dy: Rows, dx: tl.tensor, count: tl.tensor
) -> None:
    row = block(tl.program_id(0), ROWS)[:, None]
    i, o = block(0, layers.INPUT_TILE)[None, :], block(0, layers.OUTPUT_TILE)
    inputs, grads = load_operand(x, row, count, i), load_operand(dy, row, count, o[None, :])
    dinputs = tl.full((ROWS, layers.INPUT_TILE), 0, tl.float32)
    for tile in range((layers.HIDDEN + UNITS - 1) // UNITS):
        unit = block(tile, UNITS)
        weight1 = load_weight1(layers, unit[:, None], i)
        product = dot(inputs, transposed(weight1), None, layers.FORMAT)
        slope = hidden_values(layers, product, row, unit[None, :])[1]
        dhidden = dot(grads, load_weight2(layers, unit[None, :], o[:, None]), None, layers.FORMAT)
        dinputs = dot(operand(dhidden * slope, layers.FORMAT), weight1, dinputs, layers.FORMAT)
    store_rows(dx, layers.INPUTS, row, count, i, dinputs)


@triton.jit(do_not_specialize=["count"])
def feed_forward_sums_kernel(
    x: Rows, layers: Layers, dy: Rows, partials: tl.tuple, count: tl.tensor
) -> None:
    work = work_range(count, _SUM_ROWS, (layers.HIDDEN + _SUM_UNITS - 1) // _SUM_UNITS)
    unit = block(work.group, _SUM_UNITS)[:, None]
    i, o = block(0, layers.INPUT_TILE)[None, :], block(0, layers.OUTPUT_TILE)[None, :]
    weight1, weight2 = load_weight1(layers, unit, i), load_weight2(layers, unit, o)
    dweight1 = tl.full((_SUM_UNITS, layers.INPUT_TILE), 0, tl.float32)
    dweight2 = tl.full((_SUM_UNITS, layers.OUTPUT_TILE), 0, tl.float32)
    dbias1 = tl.full((_SUM_UNITS,), 0, tl.float32)
    dbias2 = tl.full((_SUM_ROWS, layers.OUTPUT_TILE), 0, tl.float32)
    for tile in range(work.first, work.end):
        row = block(tile, _SUM_ROWS)
        inputs = load_operand(x, row[:, None], count, i)
        grads = load_rows(dy, row[:, None], count, o)
        dbias2 += grads
        parts = operand(grads, dy.FORMAT)
        product = dot(weight1, transposed(inputs), None, layers.FORMAT)
        hidden, slope = hidden_values(layers, product, row[None, :], unit)
        dweight2 = dot(operand(hidden, layers.FORMAT), parts, dweight2, layers.FORMAT)
        dproduct = dot(weight2, transposed(parts), None, layers.FORMAT) * slope
        dweight1 = dot(operand(dproduct, layers.FORMAT), inputs, dweight1, layers.FORMAT)
        dbias1 += tl.sum(dproduct, 1)

    split, exists, is_output = work.split, unit < layers.HIDDEN, o < layers.OUTPUTS
    own_unit, own_output = split * layers.HIDDEN + unit, split * layers.OUTPUTS + o
    tl.store(partials[0] + own_unit * layers.INPUTS + i, dweight1, exists & (i < layers.INPUTS))
    tl.store(partials[1] + own_unit, dbias1[:, None], exists)
    tl.store(partials[2] + own_output * layers.HIDDEN + unit, dweight2, exists & is_output)
    is_output = only_if(work.group == 0, is_output)
    tl.store(partials[3] + own_output, tl.sum(dbias2, 0)[None, :], is_output)


def feed_forward_backward(
    x: Tensor,
    weight1: Tensor,
    bias1: Tensor | None,
    weight2: Tensor,
    seed: Tensor | None,
    dy: Tensor,
    rate: float,
    activation: int,
    dx: Tensor | None,
    dweight1: Tensor,
    dbias1: Tensor,
    dweight2: Tensor,
    dbias2: Tensor,
) -> None:
    layers = describe_layers(weight1, bias1, weight2, seed, rate, activation)
    operands, count = (describe_rows(x), layers, describe_rows(dy)), x.shape[:-1].numel()
    if dx is not None:
        launch(feed_forward_dx_kernel, ceil_div(count, ROWS.value), *operands, dx, count)
    groups = ceil_div(weight1.shape[0], _SUM_UNITS.value)
    splits = count_splits(x, ceil_div(count, _SUM_ROWS.value), groups)
    totals = dweight1, dbias1, dweight2, dbias2
    partials = tuple(new_partials(splits, *totals))
    launch(feed_forward_sums_kernel, splits * groups, *operands, partials, count)
    add_partials(partials, totals)
