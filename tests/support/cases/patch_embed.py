"""Patch embedding, alone and after RevIN."""

import math

import torch
import torch.nn.functional as F

from tsfast import functional
from tsfast.backends.reference.dropout import dropout_factors

from .. import stock
from .base import (
    Case,
    draw_flag,
    draw_size,
    frozen,
)
from .revin import Norm, named_statistics


@frozen
class Embed(Case):
    patch_len: int = 4
    stride: int = 2
    width: int = 8
    padding: str | tuple = "end"
    has_bias: bool = True
    has_position: bool = False
    dropout: float = 0.0

    limits = (3, 70, 9)
    constants = ("factors",)
    op = "patch_embed"

    @staticmethod
    def draw_options(random, shape):
        stride = draw_size(random, 24)
        counts = random.randint(0, 9), random.randint(0, 9)
        padding = random.choice(("end", "none", "crop", counts))
        room = shape[1] + {"end": stride, counts: sum(counts)}.get(padding, 0)
        return {
            "patch_len": draw_size(random, min(room, 40)),
            "stride": stride,
            "width": draw_size(random, 70),
            "padding": padding,
            "has_bias": draw_flag(random),
            "has_position": draw_flag(random),
            "dropout": random.choice((0.0, 0.0, 0.0, 0.2, 0.5, 1.0)),
        }

    @property
    def token_shape(self):
        batch, length, variables = self.shape
        patches = functional.num_patches(length, self.patch_len, self.stride, self.padding)
        return batch, variables, patches, self.width

    @property
    def reduction(self):
        overlap = math.ceil(self.patch_len / self.stride)
        return max(math.prod(self.token_shape[:3]), self.patch_len, self.width * overlap)

    def projection(self, source):
        def parameter(*shape):
            return source.parameter(*shape, dtype=self.parameter_dtype)

        return {
            "weight": parameter(self.width, self.patch_len),
            "bias": parameter(self.width) if self.has_bias else None,
            "position": parameter(*self.token_shape[2:]) if self.has_position else None,
        }

    def inputs(self, source):
        return {"x": self.series(source), **self.projection(source)}

    def _reseed(self, device):
        # torch.manual_seed visits every kind of device, which takes longer than a case.
        on_cpu = device.type == "cpu"
        (torch.default_generator if on_cpu else torch.cuda).manual_seed(self.seed)

    def given(self, inputs, backend):
        if not self.dropout:
            return {"factors": None}
        self._reseed(backend.device)
        if not backend.fused:
            return {"factors": F.dropout(torch.ones(self.token_shape), self.dropout)}
        seed = torch.randint(2**62, (1,), device=backend.device).cpu()
        return {"factors": dropout_factors(seed, self.token_shape, self.dropout)}

    def tsfast(self, training=True, **inputs):
        self._reseed(inputs["x"].device)
        geometry = {"stride": self.stride, "padding": self.padding}
        return self.embed(**inputs, **geometry, dropout=self.dropout, training=training)

    def embed(self, **arguments):
        return {"y": functional.patch_embed(**arguments)}

    def exact(self, factors, **inputs):
        outputs = self.tsfast(training=False, **inputs)
        return outputs if factors is None else outputs | {"y": outputs["y"] * factors}

    def stock(self, x, weight, bias, position, factors):
        tokens = stock.patch_embed(x, weight, bias, position, self.stride, self.padding)
        return {"y": tokens if factors is None else tokens * factors}


@frozen
class NormEmbed(Embed, Norm):
    @staticmethod
    def draw_options(random, shape):
        return Embed.draw_options(random, shape) | Norm.draw_options(random, shape)

    def inputs(self, source):
        return Norm.inputs(self, source) | self.projection(source)

    def embed(self, x, gain, shift, **arguments):
        y, stats = functional.revin_patch_embed(x, gain, shift, **arguments, **self.settings)
        return {"y": y, **named_statistics(stats)}

    def stock(self, x, gain, shift, mask, **projection):
        outputs = Norm.stock(self, x, gain, shift, mask)
        return outputs | Embed.stock(self, outputs["y"], **projection)


TYPICAL = {
    "embed": Embed((2, 11, 2), has_position=True, dropout=0.25),
    "norm_embed": NormEmbed((2, 11, 2), mask="random", detach_stats=False, dropout=0.25),
}
FREE_SIZES = {
    "patch_embed_forward": [("weight", 1)],
    "patch_embed_backward": [("weight", 1), ("dtokens", 2)],
}
