"""Layers that look like a known family, but are not one, stay exactly as they were."""

import functools

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import tsfast

from .layers import Block, MixerModel, Reversible, TimeFirstEmbedding, TransformerModel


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


class Overwriting(Reversible):
    def put_back(self, y):
        return y.copy_(super().put_back(y.clone()))


class KeepingMore(Reversible):
    def remove(self, x):
        self.peak = x.detach().amax(1)
        return super().remove(x)


class DormantSwitch(Reversible):
    frozen = False

    def remove(self, x):
        return x if self.frozen else super().remove(x)


class SingleStep(Reversible):
    def remove(self, x):
        return super().remove(x.view(-1, 1, 1000))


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


class BlockWithSwitch(Block):
    residual = True

    def forward(self, x):
        return self.Conv_1x1(self.Resnet(x) + (x if self.residual else 0))


class Doubled(MixerModel):
    def tokens(self, x):
        return 2 * super().tokens(x)


class ClampedTokens(MixerModel):
    def tokens(self, x):
        return super().tokens(x).clamp(max=1e6)


class NeverRestored(TransformerModel):
    def reverse(self, z, mode):
        return super().reverse(z, mode) if mode == "norm" else z


IMPOSTORS = [
    (EpsOutsideTheRoot, "difference in the output"),
    (Unbiased, "difference in the output"),
    (FlooredVariance, "difference in the output"),
    (Attached, "difference in the gradient"),
    (BareGain, "difference in"),
    (AbsoluteGain, "difference in the output"),
    (Clipping, "difference in the output"),
    (FillingIn, "difference in the output"),
    (Compacting, "memory layout"),
    (Overwriting, "what it does to its input"),
    (KeepingMore, "`peak`"),
    (DormantSwitch, "`frozen`"),
    (SingleStep, "does not accept the probe's input, so it could not be checked"),
    (functools.partial(Reversible, non_norm=True), "does nothing"),
    (Cropping, "difference in the output"),
    (DroppingTwice, "in training mode"),
    (NoResidual, "difference in the output"),
    (NoisyInTraining, "`training`"),
    (BlockWithSwitch, "`residual`"),
    (functools.partial(Block, activation=nn.ReLU), "ReLU"),
    (functools.partial(Block, activation=lambda: nn.GELU("tanh")), "difference in the output"),
    (functools.partial(Block, padding_mode="circular"), "difference in the output"),
    (Doubled, "difference in the output"),
    (ClampedTokens, "`clamp`"),
    (NeverRestored, "difference in the output"),
]


@pytest.mark.parametrize(("build", "reason"), IMPOSTORS)
def test_an_impostor_is_left_alone_with_the_reason(build, reason):
    layer = build()
    own_class = type(layer)
    entry, *_ = tsfast.explain(tsfast.accelerate(layer))
    assert type(layer) is own_class
    assert (entry.path, entry.status) == ("", "left")
    assert reason in entry.reason


def test_fresh_parameters_do_not_hide_a_difference():
    layer = AbsoluteGain()
    with torch.no_grad():
        layer.affine_weight.fill_(1)
        layer.affine_bias.zero_()
    assert type(tsfast.accelerate(layer)) is AbsoluteGain


def test_the_layers_inside_an_impostor_are_still_fused():
    fused = [e.path for e in tsfast.explain(tsfast.accelerate(Doubled())) if e.status == "fused"]
    assert {"revin_layer", "PatchMixer_blocks.0", "PatchMixer_blocks.1"} <= set(fused)
    assert "" not in fused
