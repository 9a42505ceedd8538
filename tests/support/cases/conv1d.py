"""A grouped convolution of stride 1."""

import dataclasses
import math

import torch.nn.functional as F

from tsfast import functional
from tsfast.functional._conv1d import conv1d

from .base import (
    StockCase,
    draw_flag,
    draw_size,
    frozen,
)


@frozen
class Pointwise(StockCase):
    groups: int = 1
    out: int = 5
    """In each group."""
    has_bias: bool = True

    op, limits = "pointwise_conv1d", (5, 36, 300)
    kernels, taps = ("conv1d_forward", "conv1d_backward"), 1

    @staticmethod
    def draw_options(random, shape):
        groups = random.choice([n for n in range(1, shape[1] + 1) if shape[1] % n == 0])
        return {"groups": groups, "out": draw_size(random, 20), "has_bias": draw_flag(random)}

    @property
    def reduction(self):
        return max(self.shape[0] * self.shape[2], self.shape[1], self.out)

    def resized(self, shape):
        return dataclasses.replace(self, shape=shape, groups=math.gcd(self.groups, shape[1]))

    def inputs(self, source):
        sizes = self.groups * self.out, self.shape[1] // self.groups, self.taps
        weight, bias = self.layer(source, *sizes, has_bias=self.has_bias)
        return {"x": self.series(source), "weight": weight, "bias": bias}

    def tsfast(self, x, weight, bias):
        return {"y": functional.pointwise_conv1d(x, weight, bias, self.groups)}

    def stock(self, x, weight, bias):
        return {"y": F.conv1d(x, weight, bias, groups=self.groups)}


@frozen
class WithTaps(Pointwise):
    taps: int = 3
    dilation: int = 1
    padding: tuple = (1, 1)

    op = "conv1d"

    @staticmethod
    def draw_options(random, shape):
        padding = draw_size(random, 200) - 1, draw_size(random, 200) - 1
        dilation = draw_size(random, 150)
        taps = draw_size(random, min(9, (shape[2] + sum(padding) - 1) // dilation + 1))
        geometry = {"taps": taps, "dilation": dilation, "padding": padding}
        return Pointwise.draw_options(random, shape) | geometry

    @property
    def reduction(self):
        steps = self.shape[0] * (self.shape[2] + sum(self.padding))
        return max(steps, self.shape[1] * self.taps, self.out * self.taps)

    def tsfast(self, x, weight, bias):
        return {"y": conv1d(x, weight, bias, self.padding, self.dilation)}

    def stock(self, x, weight, bias):
        padded = F.pad(x, self.padding)
        return {"y": F.conv1d(padded, weight, bias, 1, 0, self.dilation, self.groups)}


TYPICAL = {
    "causal": WithTaps((3, 6, 37), dilation=4, padding=(8, 0)),
    "pointwise": Pointwise((3, 14, 37), groups=2),
}
LARGE = [Pointwise((1025, 6, 17), groups=3), WithTaps((33, 5, 300), dilation=2)]
FREE_SIZES = {
    "conv1d_forward": [("x", 0), ("x", 2), ("weight", 2)],
}
