"""The two layers' weights and the activation between them, a tile of hidden units at a time."""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..common.activation import activate
from ..common.dropout import describe_dropout, factors
from ..common.products import exact_format, operand

ROWS = tl.constexpr(64)
"""The rows of a tile: 16 for each warp."""


class Layers(NamedTuple):
    weight1: Any
    bias1: Any
    weight2: Any
    dropout: Any
    INPUTS: tl.constexpr
    HIDDEN: tl.constexpr
    OUTPUTS: tl.constexpr
    ACTIVATION: tl.constexpr
    INPUT_TILE: tl.constexpr
    OUTPUT_TILE: tl.constexpr
    """Each of these two covers a whole row."""
    FORMAT: tl.constexpr


def describe_layers(
    weight1: Tensor,
    bias1: Tensor | None,
    weight2: Tensor,
    seed: Tensor | None,
    rate: float,
    activation: int,
) -> Layers:
    (hidden, inputs), outputs = weight1.shape, weight2.shape[0]
    tiles = [max(16, triton.next_power_of_2(width)) for width in (inputs, outputs)]
    constants = map(tl.constexpr, (inputs, hidden, outputs, activation, *tiles))
    operands = weight1, bias1, weight2, describe_dropout(seed, rate)
    return Layers._make((*operands, *constants, exact_format(weight1, torch.float32)))


@triton.jit
def load_weight1(layers: Layers, unit: tl.tensor, feature: tl.tensor) -> tl.tuple:
    inside = (unit < layers.HIDDEN) & (feature < layers.INPUTS)
    weight = tl.load(layers.weight1 + unit * layers.INPUTS + feature, inside, other=0.0)
    return operand(weight, layers.FORMAT)


@triton.jit
def load_weight2(layers: Layers, unit: tl.tensor, feature: tl.tensor) -> tl.tuple:
    inside = (unit < layers.HIDDEN) & (feature < layers.OUTPUTS)
    weight = tl.load(layers.weight2 + feature * layers.HIDDEN + unit, inside, other=0.0)
    return operand(weight, layers.FORMAT)


@triton.jit
def hidden_values(
    layers: Layers, product: tl.tensor, row: tl.tensor, unit: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The hidden values and their slopes, from the first layer's product."""
    u = product
    if layers.bias1 is not None:
        u += tl.load(layers.bias1 + unit, unit < layers.HIDDEN, other=0.0)
    value, slope = activate(u, layers.ACTIVATION, tl.float32)
    if layers.dropout is not None:
        # Every back end draws for rows that are padded to a multiple of 8.
        factor = factors(layers.dropout, row * ((layers.HIDDEN + 7) // 8 * 8), unit)
        value, slope = value * factor, slope * factor
    return value, slope
