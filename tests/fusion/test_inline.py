"""tsfast's own ops, written inline in a model's `forward`."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from .comparing import assert_same_step, twins
from .layers import HORIZON, PATCH, STRIDE, VARIABLES, WIDTH, series

REVIN = {"revin_norm", "revin_denorm"}


class Inline(nn.Module):
    def __init__(self, code):
        super().__init__()
        self.code, self.project = code, nn.Linear(PATCH, WIDTH)
        self.weight, self.bias = (nn.Parameter(0.5 + torch.rand(VARIABLES)) for _ in range(2))

    def forward(self, x):
        return self.code(self, x)


def forecast(z):
    return z.tanh()[:, :HORIZON]


def time_series_library(self, x):
    means = x.mean(1, keepdim=True).detach()
    x = x - means
    stdev = torch.sqrt(torch.var(x, dim=1, keepdim=True, unbiased=False) + 1e-5)
    y = forecast(x / stdev) * stdev[:, 0, :].unsqueeze(1).repeat(1, HORIZON, 1)
    return y + means[:, 0, :].unsqueeze(1).repeat(1, HORIZON, 1)


def by_methods(self, x):
    mean = x.mean(dim=1).unsqueeze(1)
    stdev = (x.sub(mean).square().mean(1, True) + 1e-5).pow(0.5)
    return torch.add(mean, stdev.mul(forecast(x.sub(mean).div(stdev).mul(self.weight))))


def by_inverse_root(self, x):
    variance, mean = torch.var_mean(x, 1, correction=0, keepdim=True)
    return (x - mean) * torch.rsqrt(variance + 1e-3) * self.weight + self.bias


def unbiased(self, x):
    mean, stdev = x.mean(1, True), (x.var(1, keepdim=True) + 1e-5).sqrt()
    return forecast((x - mean) / stdev) * stdev + mean


def univariate(self, x):
    x = x[..., 0]
    stdev, mean = torch.std_mean(x.detach(), -1, keepdim=True)
    stdev = stdev + 1e-5
    return forecast((x - mean) / stdev) * stdev + mean


def in_place(self, x):
    means = x.mean(1, keepdim=True).detach()
    x = x - means
    stdev = torch.sqrt(torch.var(x, dim=1, keepdim=True, unbiased=False) + 1e-5).detach()
    x /= stdev
    y = forecast(x) + 1
    y.mul_(stdev)
    y.add_(means)
    return y


def patches_by_cat(self, x):
    x = x.permute(0, 2, 1)
    padded = torch.cat([x, x[..., -1:].repeat(1, 1, STRIDE)], -1)
    return self.project(padded.unfold(dimension=-1, size=PATCH, step=STRIDE).flatten(0, 1))


def exponential_loop(self, x):
    level, levels = x[:, 0, :], []
    levels.append(level.unsqueeze(1))
    for step in range(1, x.shape[1]):
        level = 0.3 * x[:, step, :] + (1 - 0.3) * level
        levels.append(level.unsqueeze(1))
    return x - torch.cat(levels, dim=1)


@pytest.mark.parametrize(
    ("code", "ops"),
    [
        *[
            (code, REVIN)
            for code in (time_series_library, by_methods, unbiased, univariate, in_place)
        ],
        (by_inverse_root, {"revin_norm"}),
        (patches_by_cat, {"patch_embed"}),
        (lambda m, x: m.project(F.pad(x.mT, (0, 3)).unfold(2, PATCH, STRIDE)), {"patch_embed"}),
        (lambda m, x: m.project(x.unfold(1, PATCH, STRIDE).transpose(1, 2)), {"patch_embed"}),
        (lambda m, x: m.project(x[..., 0].unfold(1, PATCH, STRIDE)), {"patch_embed"}),
        (exponential_loop, {"decompose_exponential"}),
    ],
)
def test_a_spelling_is_fused_to_the_second_derivative(code, ops):
    own, fused = twins(Inline(code))
    x = series()
    assert_same_step(own, fused, x, ops)

    def curvature(model):
        leaf = x.clone().requires_grad_()
        (slope,) = torch.autograd.grad(model(leaf.clone()).sin().sum(), leaf, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), leaf)

    torch.testing.assert_close(curvature(fused), curvature(own), rtol=1e-3, atol=1e-4)


def test_a_normalisation_in_place_still_writes_to_the_callers_tensor():
    def code(self, x):
        x -= x.mean(1, keepdim=True)
        x /= (x.var(1, correction=0, keepdim=True) + 1e-5).sqrt()
        return x

    def call(model, x):
        given = x.detach().clone()
        assert model(given) is given
        return given * x

    assert_same_step(*twins(Inline(code)), series(), {"revin_norm"}, call)


def test_a_write_that_the_kernel_would_not_make_keeps_the_stock_calls():
    def code(self, x):
        x -= x.mean(1, keepdim=True)
        return x / (x.var(1, correction=0, keepdim=True) + 1e-5).sqrt()

    def call(model, x):
        given = x.detach().clone()
        return (model(given) + given) * x

    assert_same_step(*twins(Inline(code)), series(), (), call)


def test_weights_that_only_look_exponential_are_left():
    def code(self, x):
        weights = torch.arange(1.0, x.shape[1] + 1)[:, None]
        return (x * weights).cumsum(1) / weights.cumsum(0)

    assert_same_step(*twins(Inline(code)), series(), ())


def _standardised(x, dim=1):
    return (x - x.mean(dim, keepdim=True)) / (x.var(dim, correction=0, keepdim=True) + 1e-5).sqrt()


def product_by_assignment(self, x):
    h = residual = _standardised(x)
    h @= self.weight.diag()
    return h + residual


def size_by_assignment(self, x):
    steps = scale = x.shape[1]
    scale *= x.abs().mean()
    return _standardised(x) * scale + steps


def frozen_then_changed(self, x):
    with torch.no_grad():
        y = _standardised(x.mT.contiguous(), 2)
    y += self.bias[:, None]
    return y


def frozen_last_step(self, x):
    with torch.no_grad():
        last = x[:, -1:]
    return (x - last) / (x.var(1, correction=0, keepdim=True) + 1e-5).sqrt()


def learnt_fill(self, x):
    filled = torch.where(x.isfinite(), x, self.bias)
    return (x - filled.mean(1, True)) / (filled.var(1, keepdim=True) + 1e-5).sqrt()


def renormalised_weight(self, x):
    hidden = self.project(x.mT[..., :PATCH])
    F.embedding(torch.arange(WIDTH), self.project.weight, max_norm=0.1)
    return F.linear(hidden.relu(), torch.ones(2, WIDTH))


@pytest.mark.parametrize(
    ("code", "ops"),
    [
        (product_by_assignment, {"revin_norm"}),
        (size_by_assignment, {"revin_norm"}),
        (frozen_then_changed, {"revin_norm"}),
        (frozen_last_step, ()),
        (learnt_fill, ()),
    ],
)
def test_a_quiet_detail_of_python_or_autograd_is_kept(code, ops):
    own, fused = twins(Inline(code))
    for steps in range(9, 14):  # A graph's first two runs are timed, and take another path.
        assert_same_step(own, fused, series()[:, :steps], ops)


@torch.no_grad()
def test_a_lookup_that_renormalises_its_table_counts_as_a_write():
    own, fused = twins(Inline(renormalised_weight))
    x = series()
    torch.testing.assert_close(fused(x), own(x))
