"""PatchMixer computes the tokens of a large batch again in backward.

Only the memory that it holds may differ.
"""

import contextlib
import gc
import weakref

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from tests.support.backends import activate
from tsfast.models import PatchMixer

BATCH, LOOKBACK, VARIABLES, WIDTH = 64, 32, 8, 512
TOKEN_BYTES = BATCH * VARIABLES * 4 * WIDTH * 4


@pytest.fixture
def launches():
    with activate("cpu-baseline") as backend:
        yield backend.launches


def build(recompute=True):
    torch.manual_seed(0)
    model = PatchMixer(VARIABLES, LOOKBACK, 3, d_model=WIDTH, recompute_tokens=recompute)
    return model, torch.randn(BATCH, LOOKBACK, VARIABLES, requires_grad=True)


class Apply(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, tokens):
        self.function(tokens)
        return tokens


def plainly(model, x):
    model(x).square().mean().backward()


def twice(model, x):
    loss = model(x).square().mean()
    loss.backward(retain_graph=True)
    loss.backward()


def checkpointed(model, x):
    checkpoint(model, x, use_reentrant=False).square().mean().backward()


def offloaded(model, x):
    with torch.autograd.graph.saved_tensors_hooks(lambda t: [t.detach().clone()], lambda t: t[0]):
        plainly(model, x)


def under_autocast(model, x):
    with torch.autocast("cpu"):
        loss = model(x).square().mean()
    loss.backward()


def second_order(model, x):
    weight = model.model["head0"][1].weight
    (gradient,) = torch.autograd.grad(model(x).square().mean(), weight, create_graph=True)
    gradient.square().sum().backward()


@pytest.mark.parametrize(
    "train",
    [plainly, twice, checkpointed, offloaded, under_autocast, second_order],
)
def test_the_gradients_are_the_same_bits(launches, train):
    gradients, embeddings, outputs = [], [], []
    for recompute in (False, True):
        model, x = build(recompute)
        launches.clear()
        train(model, x)
        gradients.append([leaf.grad for leaf in (x, *model.parameters())])
        embeddings.append(launches["patch_embed_forward"])
        outputs.append(launches["patch_mixer_output"])
    assert embeddings[1] == embeddings[0] + 1
    assert outputs == [0, 1]
    torch.testing.assert_close(*gradients, rtol=0, atol=0)


@contextlib.contextmanager
def without_the_cycle_collector():
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


@pytest.mark.parametrize("head", ["head0", "head1"])
@pytest.mark.parametrize("recompute", [False, True])
def test_the_tokens_are_freed_after_forward(launches, recompute, head):
    model, x = build(recompute)
    storages = []

    def note(tokens):
        assert tokens.untyped_storage().nbytes() == TOKEN_BYTES
        storages.append(weakref.ref(tokens.untyped_storage()))

    model.model[head].insert(0, Apply(note))
    with without_the_cycle_collector():
        forecast = model(x)
        assert (storages[0]() is None) == recompute
    forecast.sum().backward()


@pytest.mark.parametrize("by_a_hook", [False, True])
def test_tokens_that_were_changed_in_place_are_kept(launches, by_a_hook):
    gradients = []
    for recompute in (False, True):
        model, x = build(recompute)
        head = model.model["head0"]
        if by_a_hook:
            head.register_forward_pre_hook(lambda _, inputs: inputs[0].data.mul_(2))
        else:
            head.insert(0, Apply(lambda tokens: tokens.mul_(2)))
        plainly(model, x)
        gradients.append(head[-2].weight.grad)
    assert torch.equal(*gradients)


def test_a_frozen_embedding_leaves_its_input_free(launches):
    model, x = build()
    for name in ("W_P", "revin_layer"):
        model.model[name].requires_grad_(False)
    forecast = model(x.detach())
    x.detach().zero_()
    forecast.sum().backward()
    assert launches["patch_embed_forward"] == 1


@pytest.mark.parametrize(
    "name", ["W_P.weight", "head0.1.weight", "PatchMixer_blocks.0.Conv_1x1.2.bias"]
)
def test_a_weight_that_was_changed_in_place_is_an_error(launches, name):
    model, x = build()
    forecast = model(x)
    with torch.no_grad():
        model.model.get_parameter(name).add_(1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        forecast.sum().backward()


def test_a_small_batch_keeps_its_tokens(launches):
    model, x = build()
    plainly(model, x[:2])
    assert launches["patch_embed_forward"] == 1


def test_torch_func():
    model, x = build()
    gradient = torch.func.grad(lambda series: model.eval()(series).sum())(x.detach())
    torch.testing.assert_close(gradient, torch.autograd.grad(model(x).sum(), x)[0])
