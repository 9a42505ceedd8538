"""Batch norm, with the channels in any dimension."""

import dataclasses
import math

import torch
import torch.nn.functional as F

from tsfast import functional

from .base import (
    ACTIVATIONS,
    NORMS,
    StockCase,
    draw_flag,
    frozen,
)


@frozen
class Normalizing(StockCase):
    norm: str | None = "train"
    activation: str | None = None
    has_affine: bool = True
    eps: float = 1e-5
    detach_stats: bool = False
    """Only the stock code can."""

    constants = ("running_mean", "running_var")

    def holding_statistics(self):
        return dataclasses.replace(self, detach_stats=True)

    def norm_inputs(self, source, channels):
        gamma, beta = self.affine(source, self.norm and self.has_affine, channels)
        variance, mean = self.affine(source, self.norm in ("train", "eval"), channels)
        return {"gamma": gamma, "beta": beta, "running_mean": mean, "running_var": variance}

    def state(self, gamma, beta, **running):
        """The norm, and the copies of the running statistics that it updates."""
        copies = {name: None if one is None else one.clone() for name, one in running.items()}
        settings = {"training": self.norm != "eval", "eps": self.eps}
        return self.norm and functional.BatchNormState(gamma, beta, **copies, **settings), copies

    def stock_norm(self, x, **inputs):
        norm, running = self.state(**inputs)
        if norm:
            buffers, uses_batch = (norm.running_mean, norm.running_var), norm.uses_batch
            if self.detach_stats and uses_batch:
                others = [dim for dim in range(x.dim()) if dim != 1]
                buffers, uses_batch = torch.var_mean(x.detach(), others, correction=0)[::-1], False
            x = F.batch_norm(x, *buffers, norm.weight, norm.bias, uses_batch, 0.1, self.eps)
        y = ACTIVATIONS[self.activation](x)
        if y.requires_grad:  # oneDNN's GELU refuses some strides.
            y.register_hook(torch.Tensor.contiguous)
        return y, running


@frozen
class BatchNorm(Normalizing):
    dim: int = 1

    op = "batch_norm"
    least_rank = 2

    @staticmethod
    def draw_options(random, shape):
        dim = random.randint(-3, 2)
        return {
            "dim": dim,
            "norm": "eval" if math.prod(shape) == shape[dim] else random.choice(NORMS),
            "activation": random.choice((None, "gelu")),
            "has_affine": draw_flag(random),
        }

    @property
    def reduction(self):
        return math.prod(self.shape) // self.shape[self.dim]

    def inputs(self, source):
        return {"x": self.series(source), **self.norm_inputs(source, self.shape[self.dim])}

    def tsfast(self, x, **inputs):
        norm, running = self.state(**inputs)
        return {
            "y": functional.batch_norm(x, norm, self.dim, activation=self.activation),
            **running,
        }

    def stock(self, x, **inputs):
        y, running = self.stock_norm(x.transpose(1, self.dim).contiguous(), **inputs)
        return {"y": y.transpose(1, self.dim), **running}


TYPICAL = {
    "batch_norm": BatchNorm((3, 5, 43), activation="gelu"),
    "batch_norm_last": BatchNorm((3, 37, 7), dim=-1),
    "batch_norm_frozen": BatchNorm((3, 7, 13), norm="eval"),
}
LARGE = [
    BatchNorm((4099, 3, 7), dim=-1, values="level"),
    BatchNorm((3, 4, 4099), values="outlier", gradient_layout="transposed"),
    BatchNorm((9, 400, 13), activation="relu"),
]
FREE_SIZES = {
    "batch_norm_forward": [("x", 0), ("x", 2)],
}
