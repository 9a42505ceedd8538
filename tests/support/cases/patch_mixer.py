"""The mixer block, on `[N, dim, W]`."""

import dataclasses

import torch

from tsfast import functional

from .. import stock
from .base import (
    NORMS,
    Case,
    draw_flag,
    draw_size,
    frozen,
)


@frozen
class Mixer(Case):
    out: int = 5
    taps: int = 4
    norms: tuple = ("train", "train")
    has_affine: bool = True
    has_bias: bool = True
    momentum: float = 0.1
    eps: tuple = (1e-5, 1e-3)
    detach_stats: bool = False
    """Only the stock code can."""

    limits = (6, 35, 70)
    resolution = 1e-15  # float64's GELU is 0 below -8.3, where 1 + erf has no digits left.
    constants = ("mean1", "var1", "mean2", "var2")
    op = "patch_mixer"

    @staticmethod
    def draw_options(random, shape):
        modes = ("eval",) if shape[0] * shape[2] == 1 else NORMS
        return {
            "out": draw_size(random, 35),
            "taps": draw_size(random, 21),
            "norms": (random.choice(modes), random.choice(modes)),
            "has_affine": draw_flag(random),
            "has_bias": draw_flag(random),
            "momentum": random.choice((0.1, 1.0)),
        }

    @property
    def precision(self):
        return self.dtype

    @property
    def reduction(self):
        return max(self.shape[0] * self.shape[2], self.shape[1], self.out, self.taps)

    def holding_statistics(self):
        return dataclasses.replace(self, detach_stats=True)

    def inputs(self, source):
        inputs, dim, dtype = {"x": self.series(source)}, self.shape[1], self.parameter_dtype
        shapes = (dim, 1, self.taps), (self.out, dim, 1)
        for i, shape, mode in zip("12", shapes, self.norms, strict=True):
            size, scale, tracked = shape[0], (shape[1] * shape[2]) ** -0.5, mode != "untracked"
            inputs[f"weight{i}"] = source.parameter(*shape, scale=scale, dtype=dtype)
            inputs[f"bias{i}"] = source.parameter(size, dtype=dtype) if self.has_bias else None
            inputs[f"gamma{i}"], inputs[f"beta{i}"] = self.affine(source, self.has_affine, size)
            inputs[f"var{i}"], inputs[f"mean{i}"] = self.affine(source, tracked, size)
        return inputs

    def _branches(self, inputs):
        """Each branch's weight, bias and norm, and copies of the running statistics to update."""
        running = {
            name: inputs[name].clone() for name in self.constants if inputs[name] is not None
        }
        branches = []
        for i, mode, eps in zip("12", self.norms, self.eps, strict=True):
            affine = inputs[f"gamma{i}"], inputs[f"beta{i}"]
            buffers = running.get(f"mean{i}"), running.get(f"var{i}"), None
            norm = functional.BatchNormState(*affine, *buffers, mode != "eval", self.momentum, eps)
            branches.append((inputs[f"weight{i}"], inputs[f"bias{i}"], norm))
        return *branches, running

    def tsfast(self, x, **inputs):
        first, second, running = self._branches(inputs)
        return {"y": functional.patch_mixer(x, *first, *second), **running}

    def stock(self, x, **inputs):
        first, second, running = self._branches(inputs)
        u = stock.same_convolution(x, *first[:2], groups=x.shape[1])
        h = x + stock.gelu_batch_norm(u, first[2], self.detach_stats)
        if h.requires_grad:
            h.register_hook(self._stored)
        z = self._stored(stock.same_convolution(h, *second[:2], groups=1))
        return {"y": stock.gelu_batch_norm(z, second[2], self.detach_stats), **running}

    def _stored(self, value):
        """Like eager PyTorch, the kernels keep z and the gradient of h in the input's dtype."""
        if value.dtype == torch.float64 or self.dtype == torch.float32:
            return value
        return value + (value.to(self.dtype).float() - value).nan_to_num(0).detach()


TYPICAL = {"mixer": Mixer((2, 3, 11))}
FREE_SIZES = {
    "patch_mixer_forward": [("x", 0), ("x", 2), ("depthwise_weight", 2)],
    "patch_mixer_backward": [("depthwise_weight", 2)],
}
