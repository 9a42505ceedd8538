"""Feed-forward, forward: a program takes a tile of rows through both layers."""

import triton
import triton.language as tl
from torch import Tensor

from ..common.launch import ceil_div, launch
from ..common.memory import block, load_or
from ..common.products import dot, operand
from .layers import ROWS, Layers, describe_layers, hidden_values, load_weight1, load_weight2
from .rows import Rows, describe_rows, load_operand, store_rows

UNITS = tl.constexpr(32)
"""The hidden units of a tile."""


@triton.jit(do_not_specialize=["count"])
def feed_forward_kernel(
    x: Rows, layers: Layers, bias2: tl.tensor, y: tl.tensor, count: tl.tensor
) -> None:
    row = block(tl.program_id(0), ROWS)[:, None]
    i, o = block(0, layers.INPUT_TILE), block(0, layers.OUTPUT_TILE)[None, :]
    inputs = load_operand(x, row, count, i[None, :])
    outputs = tl.full((ROWS, layers.OUTPUT_TILE), 0, tl.float32)
    for tile in range((layers.HIDDEN + UNITS - 1) // UNITS):
        unit = block(tile, UNITS)
        product = dot(inputs, load_weight1(layers, unit[None, :], i[:, None]), None, layers.FORMAT)
        hidden = operand(hidden_values(layers, product, row, unit[None, :])[0], layers.FORMAT)
        outputs = dot(hidden, load_weight2(layers, unit[:, None], o), outputs, layers.FORMAT)
    outputs += load_or(bias2, o, o < layers.OUTPUTS, 0.0)
    store_rows(y, layers.OUTPUTS, row, count, o, outputs)


def feed_forward_forward(
    x: Tensor,
    weight1: Tensor,
    bias1: Tensor | None,
    weight2: Tensor,
    bias2: Tensor | None,
    seed: Tensor | None,
    rate: float,
    activation: int,
    y: Tensor,
) -> None:
    layers = describe_layers(weight1, bias1, weight2, seed, rate, activation)
    count = x.shape[:-1].numel()
    args = describe_rows(x), layers, bias2, y, count
    launch(feed_forward_kernel, ceil_div(count, ROWS.value), *args)
