"""A linear layer."""

import math

import torch.nn.functional as F

from tsfast import functional

from .base import StockCase, draw_flag, draw_size, frozen


@frozen
class Linear(StockCase):
    out: int = 9
    has_bias: bool = True

    op = "linear"
    least_rank = 1

    @staticmethod
    def draw_options(random, shape):
        return {"out": draw_size(random, 40), "has_bias": draw_flag(random)}

    @property
    def reduction(self):
        return max(math.prod(self.shape[:-1]), self.shape[-1], self.out)

    def inputs(self, source):
        weight, bias = self.layer(source, self.out, self.shape[-1], has_bias=self.has_bias)
        return {"x": self.series(source), "weight": weight, "bias": bias}

    def tsfast(self, **inputs):
        return {"y": functional.linear(**inputs)}

    def stock(self, x, weight, bias):
        return {"y": F.linear(x, weight, bias)}


TYPICAL = {"linear": Linear((3, 37, 7))}
LARGE = [Linear((4099, 3, 7), gradient_layout="scalar")]
FREE_SIZES = {
    "linear_forward": [("x", 0), ("x", 1), ("x", "rank")],
}
