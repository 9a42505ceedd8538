"""A grouped convolution of one tap."""

import dataclasses
import math

import torch.nn.functional as F

from tsfast import functional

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
        sizes = self.groups * self.out, self.shape[1] // self.groups, 1
        weight, bias = self.layer(source, *sizes, has_bias=self.has_bias)
        return {"x": self.series(source), "weight": weight, "bias": bias}

    def tsfast(self, x, weight, bias):
        return {"y": functional.pointwise_conv1d(x, weight, bias, self.groups)}

    def stock(self, x, weight, bias):
        return {"y": F.conv1d(x, weight, bias, groups=self.groups)}


TYPICAL = {"pointwise": Pointwise((3, 14, 37), groups=2)}
LARGE = [Pointwise((1025, 6, 17), groups=3)]
FREE_SIZES = {
    "pointwise_conv1d_forward": [("x", 0), ("x", 2)],
}
