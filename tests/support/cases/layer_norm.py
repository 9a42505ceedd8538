"""Layer norm."""

import dataclasses
import math

import torch
import torch.nn.functional as F

from tsfast import functional

from .base import (
    StockCase,
    draw_flag,
    frozen,
)


@frozen
class LayerNorm(StockCase):
    has_affine: bool = True
    detach_stats: bool = False
    """Only the stock code can."""

    op, limits = "layer_norm", (5, 35, 200)
    least_rank = 1

    @staticmethod
    def draw_options(random, shape):
        return {"has_affine": draw_flag(random)}

    @property
    def reduction(self):
        return max(math.prod(self.shape[:-1]), self.shape[-1])

    def holding_statistics(self):
        return dataclasses.replace(self, detach_stats=True)

    def inputs(self, source):
        weight, bias = self.affine(source, self.has_affine, self.shape[-1])
        return {"x": self.series(source), "weight": weight, "bias": bias}

    def tsfast(self, **inputs):
        return {"y": functional.layer_norm(**inputs)}

    def stock(self, x, weight, bias):
        if not self.detach_stats:
            return {"y": F.layer_norm(x, x.shape[-1:], weight, bias)}
        variance, mean = torch.var_mean(x.detach(), -1, correction=0, keepdim=True)
        y = (x - mean) / (variance + 1e-5).sqrt()
        return {"y": y if weight is None else y * weight + bias}


TYPICAL = {"layer_norm": LayerNorm((3, 37, 19))}
LARGE = [LayerNorm((4099, 3, 7), gradient_layout="scalar"), LayerNorm((3, 5, 4099), values="level")]
FREE_SIZES = {
    "layer_norm_forward": [("x", 0), ("x", 1), ("x", "rank")],
}
