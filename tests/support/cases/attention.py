"""Attention with an earlier layer's scores."""

import dataclasses
import math

from tsfast import functional
from tsfast.backends.triton_limits import MOST_GPU_HEAD_FEATURES, MOST_GPU_KEYS

from .base import Dropping, draw_flag, draw_rate, draw_size, frozen


@frozen
class Attention(Dropping):
    """`shape` is `[batch, heads, queries, features]`."""

    keys: int = 11
    value_features: int = 5
    has_previous: bool = True
    need_scores: bool = True

    op, limits = "attention", (4, 9, 30, 20)

    @staticmethod
    def draw_options(random, shape):
        flags = {"has_previous": draw_flag(random), "need_scores": draw_flag(random)}
        sizes = {"keys": draw_size(random, 30), "value_features": draw_size(random, 20)}
        return flags | sizes | {"rate": draw_rate(random)}

    @property
    def reduction(self):
        return max(*self.shape[2:], self.keys, self.value_features)

    @property
    def scores_shape(self):
        return *self.shape[:3], self.keys

    def resized(self, shape):
        return super().resized((shape[0], 2, *shape[1:]))

    def within_limits_of(self, backend):
        if backend.name != "triton":
            return self
        return dataclasses.replace(
            self,
            shape=(*self.shape[:3], min(self.shape[3], MOST_GPU_HEAD_FEATURES)),
            keys=min(self.keys, MOST_GPU_KEYS),
            value_features=min(self.value_features, MOST_GPU_HEAD_FEATURES),
        )

    def inputs(self, source):
        def tokens(features, values="normal"):
            shape = *self.shape[:2], self.keys, features
            return source.activation(shape, self.dtype, self.other_layout, values)

        previous = source.activation(self.scores_shape, self.dtype, self.layout)
        return {
            "query": self.series(source),
            "key": tokens(self.shape[3]),
            "value": tokens(self.value_features, self.values),
            "previous": previous if self.has_previous else None,
        }

    def given(self, inputs, backend):
        return {"factors": self.factors(self.scores_shape, backend)}

    def tsfast(self, **inputs):
        self.reseed()
        out, scores = functional.attention(
            **inputs, dropout=self.rate, need_scores=self.need_scores
        )
        return {"y": out, "scores": scores}

    def stock(self, query, key, value, previous, factors):
        scores = query @ key.mT / math.sqrt(self.shape[3])
        scores = scores if previous is None else scores + previous
        out = (scores.softmax(-1) * factors) @ value
        return {"y": out, "scores": scores if self.need_scores else None}


@frozen
class LargeHeads(Attention):
    """Its keys and values are too many for a head in each lane."""

    limits = 2, 3, 110, 70

    @staticmethod
    def draw_options(random, shape):
        options = Attention.draw_options(random, shape)
        fewest = 2048 // (shape[3] + options["value_features"])
        return options | {"keys": fewest + draw_size(random, 40)}


TYPICAL = {
    "large_heads": LargeHeads((2, 2, 53, 20), keys=67, value_features=13, rate=0.2),
    "attention": Attention((3, 7, 13, 4), rate=0.2),
}
LARGE = [
    Attention((17, 4, 42, 4), keys=42, value_features=4),
    LargeHeads((3, 3, 100, 64), keys=130, value_features=64, rate=0.1),
]
FREE_SIZES = {
    "attention_forward": [("value", 3)],
}
