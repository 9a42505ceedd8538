"""Two linear layers with an activation and dropout between them."""

import dataclasses

import torch.nn.functional as F

from tsfast import functional
from tsfast.backends.triton_limits import MOST_GPU_FEATURES

from .base import (
    ACTIVATIONS,
    Dropping,
    draw_activation,
    draw_rate,
    draw_size,
    frozen,
)
from .linear import Linear


@frozen
class FeedForward(Linear, Dropping):
    hidden: int = 21
    activation: str | None = "gelu"

    op = "feed_forward"

    @staticmethod
    def draw_options(random, shape):
        middle = {"hidden": draw_size(random, 70), "activation": draw_activation(random)}
        return Linear.draw_options(random, shape) | middle | {"rate": draw_rate(random)}

    def within_limits_of(self, backend):
        if backend.name != "triton":
            return self
        features, out = (min(size, MOST_GPU_FEATURES) for size in (self.shape[-1], self.out))
        return dataclasses.replace(self, shape=(*self.shape[:-1], features), out=out)

    def inputs(self, source):
        weight1, bias1 = self.layer(source, self.hidden, self.shape[-1], has_bias=self.has_bias)
        weight2, bias2 = self.layer(source, self.out, self.hidden, has_bias=self.has_bias)
        layers = {"weight1": weight1, "bias1": bias1, "weight2": weight2, "bias2": bias2}
        return {"x": self.series(source), **layers}

    def given(self, inputs, backend):
        drawn = self.hidden + (-self.hidden % 8 if backend.fused else 0)
        return {"factors": self.factors((*self.shape[:-1], drawn), backend)[..., : self.hidden]}

    def tsfast(self, **inputs):
        self.reseed()
        return {
            "y": functional.feed_forward(**inputs, activation=self.activation, dropout=self.rate)
        }

    def stock(self, x, weight1, bias1, weight2, bias2, factors):
        hidden = ACTIVATIONS[self.activation](F.linear(x, weight1, bias1)) * factors
        return {"y": F.linear(hidden, weight2, bias2)}


TYPICAL = {"feed_forward": FeedForward((3, 37, 7), rate=0.3)}
LARGE = [FeedForward((1025, 4, 16), hidden=32, rate=0.1, layout="transposed")]
FREE_SIZES = {
    "feed_forward_forward": [("x", 0), ("x", 1), ("x", "rank")],
}
