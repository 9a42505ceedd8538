"""A depthwise convolution, with its norm and activation."""

import dataclasses

import torch.nn.functional as F

from tsfast import functional

from .base import draw_flag, draw_size, frozen
from .batch_norm import Normalizing


@frozen
class Depthwise(Normalizing):
    norm: str | None = None
    taps: int = 5
    stride: int = 1
    dilation: int = 1
    padding: tuple = (2, 2)
    has_bias: bool = True

    op, limits = "depthwise_conv1d", (5, 20, 150)

    @staticmethod
    def draw_options(random, shape):
        padding, dilation = (draw_size(random, 30) - 1, random.randint(0, 9)), draw_size(random, 5)
        return {
            "taps": draw_size(random, (shape[2] + sum(padding) - 1) // dilation + 1),
            "stride": draw_size(random, 17),
            "dilation": dilation,
            "padding": padding,
            "has_bias": draw_flag(random),
        }

    @property
    def reduction(self):
        return max(self.shape[0] * (self.shape[2] + sum(self.padding)), self.taps)

    def resized(self, shape):
        span = self.dilation * (self.taps - 1) + 1
        return super().resized((*shape[:2], max(shape[2], span - sum(self.padding))))

    def within_limits_of(self, backend):
        return dataclasses.replace(self, stride=1, dilation=1) if backend.name == "triton" else self

    def inputs(self, source):
        weight, bias = self.layer(source, self.shape[1], 1, self.taps, has_bias=self.has_bias)
        norm = self.norm_inputs(source, self.shape[1])
        return {"x": self.series(source), "weight": weight, "bias": bias, **norm}

    def tsfast(self, x, weight, bias, **inputs):
        norm, running = self.state(**inputs)
        geometry = self.stride, self.padding, self.dilation
        y = functional.depthwise_conv1d(
            x, weight, bias, *geometry, norm=norm, activation=self.activation
        )
        return {"y": y, **running}

    def stock(self, x, weight, bias, **inputs):
        padded = F.pad(x, self.padding)
        convolved = F.conv1d(padded, weight, bias, self.stride, 0, self.dilation, x.shape[1])
        y, running = self.stock_norm(convolved, **inputs)
        return {"y": y, **running}


TYPICAL = {
    "depthwise": Depthwise((3, 7, 37), taps=13, padding=(6, 6)),
    "depthwise_strided": Depthwise((3, 7, 37), taps=6, stride=4, dilation=2, padding=(3, 0)),
}
LARGE = [
    Depthwise((65, 7, 336), taps=51, padding=(25, 25)),
    Depthwise((1025, 1, 17), gradient_layout="scalar"),
]
FREE_SIZES = {
    "depthwise_conv1d_forward": [("x", 0), ("x", 2), ("weight", 2)],
    "depthwise_conv1d_backward": [("x", 2), ("weight", 2)],  # The stride leaves some slack.
}
