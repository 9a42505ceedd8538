"""Layers that look like a known family, but are not one, keep their own results."""

import functools

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from .comparing import assert_same_step, twins
from .layers import Block, Reversible, RoundTrip, TimeFirstEmbedding, series


class EpsOutsideTheRoot(Reversible):
    def spread(self, x, dims):
        return x.detach().std(dims, correction=0, keepdim=True) + self.eps


class Unbiased(Reversible):
    def spread(self, x, dims):
        return (x.detach().var(dims, keepdim=True) + self.eps).sqrt()


class FlooredVariance(Reversible):
    def spread(self, x, dims):
        return x.detach().var(dims, correction=0, keepdim=True).clamp(min=self.eps).sqrt()


class Attached(Reversible):
    def spread(self, x, dims):
        return (x.var(dims, correction=0, keepdim=True) + self.eps).sqrt()


class BareGain(Reversible):
    def gain(self):
        return self.affine_weight


class AbsoluteGain(Reversible):
    def gain(self):
        return self.affine_weight.abs() + self.eps**2


class Clipping(Reversible):
    def __init__(self):
        super().__init__(affine=False)

    def remove(self, x):
        return super().remove(x).clamp(-10, 10)


class FillingIn(Reversible):
    def remove(self, x):
        return super().remove(x.nan_to_num())


class Compacting(Reversible):
    def remove(self, x):
        return super().remove(x).contiguous()


class KeepingMore(Reversible):
    def remove(self, x):
        self.peak = x.detach().amax(1)
        return super().remove(x)


class Cropping(TimeFirstEmbedding):
    def __init__(self):
        super().__init__(padding=None)

    def forward(self, x):
        return super().forward(x[:, (x.shape[1] - self.patch_len) % self.stride :])


class DroppingTwice(TimeFirstEmbedding):
    def forward(self, x):
        return self.dropout(super().forward(x))


class NoResidual(Block):
    def forward(self, x):
        return self.Conv_1x1(self.Resnet(x))


class NoisyInTraining(Block):
    def forward(self, x):
        return F.dropout(super().forward(x), 0.1, self.training)


NORM, DENORM = {"revin_norm"}, {"revin_denorm"}
PARTS_OF_A_BLOCK = {"depthwise_conv1d", "pointwise_conv1d", "batch_norm"}


@pytest.mark.parametrize(
    ("build", "ops"),
    [
        *[(layer, NORM | DENORM) for layer in (EpsOutsideTheRoot, Unbiased, Attached, BareGain)],
        *[(layer, NORM | DENORM) for layer in (AbsoluteGain, Clipping, FillingIn, Compacting)],
        (KeepingMore, NORM | DENORM),
        (FlooredVariance, DENORM),
        (functools.partial(Reversible, non_norm=True), ()),
    ],
)
def test_a_revin_keeps_its_own_formula(build, ops):
    own, fused = twins(RoundTrip(build()))
    x = series()
    x[0] *= 1e-3
    x[1, 0] = 1e3
    assert_same_step(own, fused, x, ops)


@pytest.mark.parametrize(("build", "ops"), [(Cropping, ()), (DroppingTwice, ["dropout"])])
def test_an_embedding_keeps_what_it_does_besides(build, ops):
    assert_same_step(*twins(build()), series(), {"patch_embed", *ops})


@pytest.mark.parametrize(
    ("build", "ops"),
    [
        (NoResidual, {*PARTS_OF_A_BLOCK, "dropout"}),
        (NoisyInTraining, {"patch_mixer", "dropout"}),
        (functools.partial(Block, activation=nn.ReLU), PARTS_OF_A_BLOCK),
        (functools.partial(Block, activation=lambda: nn.GELU("tanh")), PARTS_OF_A_BLOCK),
        (functools.partial(Block, padding_mode="circular"), {*PARTS_OF_A_BLOCK, "dropout"}),
    ],
)
def test_only_the_mixers_own_formula_is_the_mixer(build, ops):
    assert_same_step(*twins(build()), torch.randn(3, 6, 9), ops)
