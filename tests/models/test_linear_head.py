"""Without dropout, PatchMixer folds its linear head into its embedding."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations

from tests.support.backends import activate
from tsfast.backends import cpu
from tsfast.models import PatchMixer

BATCH, LOOKBACK, VARIABLES = 64, 35, 8


@pytest.fixture
def launches():
    with activate(f"cpu-{cpu.instruction_set}") as backend:
        yield backend.launches


def build(dropout=0.0):
    torch.manual_seed(0)
    options = {"d_model": 512, "dropout": dropout, "head_dropout": 0.5, "recompute_tokens": False}
    return PatchMixer(VARIABLES, LOOKBACK, 3, **options), torch.randn(BATCH, LOOKBACK, VARIABLES)


def was_folded(launches):
    """The patches come from a second embedding."""
    return {1: False, 2: True}[launches.pop("patch_embed_forward")]


@pytest.mark.parametrize("variant", ["training", "eval", "no biases"])
def test_results_gradients_and_statistics_are_those_of_plain_calls(launches, variant):
    model, x = build(dropout=0.2 if variant == "eval" else 0.0)
    model.train(variant != "eval")
    if variant == "no biases":
        model.model["W_P"].bias = model.model["head0"][1].bias = None
    plain = copy.deepcopy(model)
    plain.model["head0"].register_forward_hook(lambda *_: None)
    mask, weights = torch.rand(x.shape) > 0.1, torch.randn(BATCH, 3, VARIABLES)
    results = []
    for one in (model, plain):
        torch.manual_seed(1)
        forecast = one(x.requires_grad_(), mask)
        gradients = torch.autograd.grad(forecast, [x, *one.parameters()], weights)
        results.append([forecast, *gradients, *one.state_dict().values()])
        assert was_folded(launches) == (one is model)
    for got, want in zip(*results, strict=True):
        torch.testing.assert_close(got, want, rtol=0, atol=2e-5 * want.abs().max().item())


class Subclass(nn.Linear):
    pass


def hook(name):
    return lambda layers: layers.get_submodule(name).register_forward_hook(lambda *_: None)


OBSTACLES = {
    **{f"{name} hooked": hook(name) for name in ("W_P", "W_P.drop", "head0.0", "head0.1")},
    "wrapped": lambda layers: layers.update({"head0": nn.Sequential(layers["head0"])}),
    "replaced": lambda layers: layers["head0"].__setitem__(1, Subclass(4 * 512, 3)),
    "parametrized head": lambda layers: parametrizations.weight_norm(layers["head0"][1]),
    "parametrized embedding": lambda layers: parametrizations.weight_norm(layers["W_P"]),
    "Monte Carlo dropout": lambda layers: layers["W_P"].drop.train(),
}


@pytest.mark.parametrize("obstacle", OBSTACLES)
@torch.no_grad()
def test_a_module_that_is_not_stock_is_called(launches, obstacle):
    model, x = build(dropout=0.2)
    OBSTACLES[obstacle](model.eval().model)
    model(x)
    assert not was_folded(launches)


@torch.no_grad()
def test_small_batches_and_half_precision_are_not_folded(launches):
    model, x = build()
    model(x[:2])
    assert not was_folded(launches)
    with torch.autocast("cpu"):
        model(x)
    assert not was_folded(launches)
