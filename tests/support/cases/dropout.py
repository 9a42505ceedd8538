"""Dropout, with an activation before it and a residual after it."""

import torch
import torch.nn.functional as F

from tsfast import functional

from .base import ACTIVATIONS, Dropping, draw_activation, draw_flag, draw_rate, frozen


@frozen
class Dropout(Dropping):
    activation: str | None = None
    has_residual: bool = False

    op, reduction = "dropout", 1
    least_rank = 1

    @property
    def kernels(self):
        """The residual's gradient needs none."""
        return super().kernels[: 1 if self.gradients == "rest" else 2]

    @staticmethod
    def draw_options(random, shape):
        activation = draw_activation(random)
        rate = draw_rate(random) or (0.0 if activation else 0.1)
        return {"rate": rate, "activation": activation, "has_residual": draw_flag(random)}

    def inputs(self, source):
        residual = source.activation(self.shape, self.dtype, self.other_layout)
        return {"x": self.series(source), "residual": residual if self.has_residual else None}

    def given(self, inputs, backend):
        """Draws follow the memory of the result or, in PyTorch, of the dropout's input."""
        leader = inputs["residual"] if self.has_residual and backend.fused else inputs["x"]
        if not backend.fused:
            self.reseed()
            ones = torch.ones_like(ACTIVATIONS[self.activation](leader), dtype=torch.float32)
            return {"factors": F.dropout(ones, self.rate)}
        if leader.dim() > 4:
            return {"factors": self.factors(self.shape, backend)}
        order = sorted(range(leader.dim()), key=lambda dim: -leader.stride(dim))
        is_dense = leader.permute(order).is_contiguous()
        strides = leader.stride() if is_dense else torch.empty(self.shape).stride()
        return {"factors": self.factors(self.shape, backend).as_strided(self.shape, strides)}

    def tsfast(self, x, residual):
        self.reseed()
        return {
            "y": functional.dropout(x, self.rate, activation=self.activation, residual=residual)
        }

    def stock(self, x, residual, factors):
        y = ACTIVATIONS[self.activation](x) * factors
        return {"y": y if residual is None else residual + y}


TYPICAL = {
    "dropout": Dropout((3, 37, 7), rate=0.3),
    "gelu_dropout_add": Dropout((3, 37, 7), rate=0.3, activation="gelu", has_residual=True),
    "relu_dropout": Dropout((3, 37, 7), rate=0.3, activation="relu"),
}
LARGE = [Dropout((7, 1025, 9), rate=0.3, activation="gelu", layout="sliced")]
