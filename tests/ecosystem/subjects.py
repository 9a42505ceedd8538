"""Small modules that between them use every layer, and what each must launch."""

import contextlib
import copy
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import pytest
import torch
from torch import nn

import tsfast
from tsfast.backends import cpu

LENGTH, VARIABLES = 20, 3


class RoundTrip(nn.Module):
    def __init__(self, channels=None, **options):
        super().__init__()
        self.revin = tsfast.RevIN(VARIABLES, **options)
        self.channels = channels

    def forward(self, x, mask=None):
        hidden = self.revin(x, "norm", mask).tanh()
        if self.channels is not None:
            hidden = hidden[..., : len(self.channels)]
        return self.revin(hidden, "denorm", channels=self.channels)


class Positioned(nn.Module):
    def __init__(self, dropout=0.0):
        super().__init__()
        self.embed = tsfast.PatchEmbed(6, 4, 8, dropout=dropout)
        self.position = nn.Parameter(torch.randn(self.embed.num_patches(LENGTH), 8))

    def forward(self, x):
        return self.embed(x, self.position)


class MaskedLoss(nn.Module):
    def forward(self, prediction, target, mask):
        return tsfast.functional.masked_mse(prediction, target, mask)


def selective_loss():
    loss = tsfast.SelectiveLoss(40, VARIABLES, uncertainty_ratio=0.3, anomaly_ratio=0.3)
    loss.uncertain[::4] = True
    return loss


def patch_mixer(dropout=0.0):
    return tsfast.models.PatchMixer(VARIABLES, LENGTH, 5, 6, 4, 3, d_model=8, dropout=dropout)


def series(batch):
    return torch.randn(batch, LENGTH, VARIABLES) + 0.5


def mask(batch):
    return torch.rand(batch, LENGTH, VARIABLES) > 0.2


class Subject(NamedTuple):
    factory: Callable
    inputs: Callable
    ops: tuple[str, ...]

    def build(self):
        """With vectors moved off their neutral values, which would hide a dropped one."""
        module = self.factory()
        with torch.no_grad():
            for tensor in module.state_dict().values():
                if tensor.dim() == 1:
                    tensor.add_(torch.rand_like(tensor) / 2)
        return module

    def kernels(self, *directions):
        return {f"{op}_{direction}" for op in self.ops for direction in directions}


REVIN = ("revin_norm", "revin_denorm")
SUBJECTS = {
    "revin": Subject(RoundTrip, lambda n: (series(n),), REVIN),
    "revin-options": Subject(
        lambda: RoundTrip([2, 0], subtract_last=True, detach_stats=False),
        lambda n: (series(n), mask(n)),
        REVIN,
    ),
    "embed": Subject(Positioned, lambda n: (series(n),), ("patch_embed",)),
    "mixer": Subject(
        lambda: tsfast.PatchMixerLayer(5, 4), lambda n: (torch.randn(n, 5, 11),), ("patch_mixer",)
    ),
    "mixer-eval": Subject(
        lambda: tsfast.PatchMixerLayer(5).eval(),
        lambda n: (torch.randn(n, 5, 11),),
        ("patch_mixer",),
    ),
    "masked-mse": Subject(MaskedLoss, lambda n: (series(n), series(n), mask(n)), ("selective",)),
    "selective": Subject(
        selective_loss,
        lambda n: (series(n), series(n), torch.randint(20, (n,)), series(n), mask(n)),
        ("selective",),
    ),
    "model": Subject(patch_mixer, lambda n: (series(n),), (*REVIN, "patch_embed", "patch_mixer")),
}
MODEL = SUBJECTS["model"]


def each(*names):
    """Runs a test for these subjects, or for all."""
    names = names or list(SUBJECTS)
    return pytest.mark.parametrize("subject", [SUBJECTS[name] for name in names], ids=names)


@contextlib.contextmanager
def counting_launches():
    """Counts the calls that reach the C++ kernels, by name."""
    kernels, launches = cpu.kernels(), Counter()

    class Spy:
        def __getattr__(self, name):
            def launch(*args):
                launches[name] += 1
                return getattr(kernels, name)(*args)

            return launch

    with mock.patch.object(cpu, "kernels", Spy):
        yield launches


def weighted_sum(output):
    """A loss whose gradient differs from element to element."""
    weights = torch.arange(output.numel(), dtype=torch.float32).cos().view(output.shape)
    return (output * weights).sum()


def outcome(module, inputs, call=None):
    """The output, every gradient and the state after one pass of `call`, by default the module."""
    x = inputs[0].detach().clone().requires_grad_()
    module.zero_grad()
    output = (module if call is None else call)(x, *inputs[1:])
    weighted_sum(output).backward()
    grads = {f"{name}.grad": tensor.grad for name, tensor in module.named_parameters()}
    state = copy.deepcopy(module.state_dict())
    return {"output": output.detach(), "input.grad": x.grad, **grads, **state}


def on_reference(module, inputs, run=outcome):
    """What a copy of the module gives in plain PyTorch."""
    with tsfast.use_backend("reference"):
        return run(copy.deepcopy(module), inputs)


def assert_close(found, expected):
    """float32 sums of some hundred terms, each near 1, in two orders."""
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)
