"""Convolutions, norms, decompositions, feed-forward layers, attention and dropout."""

import pickle
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

import tsfast
from tsfast.ops.core.plan import Plan

from .blocks import (
    ATTENTION,
    BLOCKS,
    FEED_FORWARD,
    WIDTH,
    ByTorch,
    Encoder,
    EncoderLayer,
    InlineFeedForward,
    PaddedTrend,
    Sampling,
    SelfAttention,
    Split,
    Trend,
    encoder,
    rows,
    tokens,
)
from .comparing import assert_as_accurate, assert_same_step, fused_ops, statuses, step, twins
from .layers import series

LAUNCH = Plan.launch


@pytest.mark.parametrize("name", BLOCKS)
def test_values_gradients_layouts_and_dropout_masks_are_kept(name):
    build, make_input, ops, ops_in_training = BLOCKS[name]
    own, fused = twins(build())
    assert set(statuses(fused).values()) == {"fused"}
    assert_same_step(own, pickle.loads(pickle.dumps(fused)).train(), make_input(), ops_in_training)
    fused.load_state_dict(own.state_dict())
    dense = make_input()
    assert_same_step(own.eval(), fused.eval(), dense, ops)
    for x in (dense.mT.contiguous().mT, torch.cat([dense, dense], -1)[..., ::2]):
        torch.testing.assert_close(fused(x), own(x), rtol=1e-4, atol=1e-5, check_stride=True)


@pytest.mark.parametrize("name", ["conv-norm", "pointwise", "decomposition", "encoder", "sdpa"])
def test_low_precision_is_fused_too(name):
    build, make_input, ops, _ = BLOCKS[name]
    own, fused = twins(build().eval())
    x = make_input()
    exact = own(x)
    with torch.autocast("cpu", torch.bfloat16):
        assert_as_accurate(own, fused, x, exact, ops)
    assert_as_accurate(own.bfloat16(), fused.bfloat16(), x.bfloat16(), exact, ops)


@pytest.mark.parametrize("name", ["pointwise", "feed-forward", "layer-norm", "attention"])
def test_small_calls_run_the_stock_code_and_large_ones_do_not(name, size_limits):
    build, make_input, ops, *_ = BLOCKS[name]
    _, fused = twins(build().eval())
    for copies, expected in ((1, set()), (8192, ops)):
        with tsfast.use_backend("auto"), fused_ops() as ran, torch.no_grad():
            fused(make_input()[:1].repeat(copies, 1, 1))
        assert ran == expected


class Reflecting(PaddedTrend):
    mode = "reflect"


class Gated(nn.Module):
    def __init__(self):
        super().__init__()
        self.up, self.down = nn.Linear(WIDTH, 12), nn.Linear(12, WIDTH)

    def forward(self, x):
        hidden = self.up(x).relu()
        return self.down(hidden) * hidden[..., :WIDTH]


class OverQueries(SelfAttention):
    def attend(self, q, k, v, mask):
        return (q @ k.mT).softmax(-2) @ v


class KeepingWeights(SelfAttention):
    def attend(self, q, k, v, mask):
        self.weights = (q @ k.mT).softmax(-1)
        return self.weights @ v


@pytest.mark.parametrize(
    ("build", "make_input"),
    [
        (Reflecting, series),
        (lambda: nn.Conv1d(6, 12, 3, 2, groups=6), rows),
        (lambda: nn.Sequential(nn.Linear(WIDTH, 6), nn.GELU("tanh"), nn.Linear(6, 4)), tokens),
        *[(layer, tokens) for layer in (Gated, OverQueries, KeepingWeights)],
    ],
)
def test_a_look_alike_is_left_alone(build, make_input):
    assert_same_step(*twins(build().eval()), make_input(), ())


def test_a_narrow_linear_layer_and_no_wide_one(size_limits):
    own, fused = twins(nn.Sequential(nn.Linear(6, 200), nn.Tanh(), nn.Linear(200, 200)))
    with mock.patch("tsfast.backends.onednn.outruns_mkl", lambda: False):
        assert_same_step(own, fused, torch.randn(128, 6, 19).mT, ())
    assert statuses(fused) == {"0": "fused", "2": "left"}


def test_a_window_changed_later_is_followed():
    own, fused = twins(Split(Trend()))
    fused(series())
    for model in (own, fused):
        model.smooth.ends, model.smooth.pool.kernel_size = (1, 1), (3,)
    assert_same_step(own, fused, series(), {"decompose"})


def test_attention_weights_can_be_asked_for_later():
    own, fused = twins(encoder().eval())
    seen = []
    for model in (own, fused):
        model[0].keep_weights = True
        model[1].attention.register_forward_hook(lambda _, x, y: seen.append(y[1]))
    assert_same_step(own, fused, tokens(), {"feed_forward", "batch_norm"})
    torch.testing.assert_close((fused[0].weights, seen[0]), (own[0].weights, seen[1]))


@pytest.mark.parametrize(("layer", "ops"), [(SelfAttention, ATTENTION), (ByTorch, ())])
def test_a_mask_is_applied(layer, ops):
    mask = torch.full((7, 7), -torch.inf).triu(1)
    assert_same_step(*twins(layer().eval()), tokens(), ops, lambda model, x: model(x, mask))


class OddOnLongInputs(InlineFeedForward):
    """It takes another branch beyond 6 rows."""

    def __init__(self, oddity):
        super().__init__()
        self.oddity = oddity
        del self.norm

    def forward(self, x):
        x, odd = x.clone(), self.oddity if x.shape[1] > 6 else None
        hidden = self.up(x)
        if odd == "overwrites the input":
            x += 1
        if odd == "reads without gradients":
            with torch.no_grad():
                hidden.abs().max()
        if odd == "masks in place":
            hidden[:, 0] = 0
        hidden = F.dropout(hidden.relu(), self.rate, self.training)
        y = self.down(hidden)
        return y * torch.cat([hidden, -hidden], -1).amax() if odd == "reads it afterwards" else y


@pytest.mark.parametrize(
    "oddity", ["reads without gradients", "masks in place", "reads it afterwards"]
)
def test_a_branch_that_a_later_call_takes_keeps_its_results(oddity):
    own, fused = twins(OddOnLongInputs(oddity).eval())
    assert_same_step(own, fused, tokens()[:, :5], FEED_FORWARD)
    assert_same_step(own, fused, tokens(), ())


def _perceptron():
    return nn.Sequential(nn.Linear(WIDTH, 16), nn.GELU(), nn.Linear(16, WIDTH))


@pytest.mark.parametrize(
    ("build", "why"),
    [
        *[(_perceptron, why) for why in ("autocast", "frozen", "transposed")],
        *[(lambda: nn.Linear(WIDTH, WIDTH), why) for why in ("autocast", "frozen", "transposed")],
        (lambda: nn.Conv1d(WIDTH, WIDTH, 1), "autocast"),
        (lambda: nn.Conv1d(WIDTH, WIDTH, 3, padding=1, groups=WIDTH), "autocast"),
    ],
)
def test_a_residual_may_be_added_in_place_where_the_stock_layer_keeps_no_input(build, why):
    leaf = torch.randn(3, WIDTH, WIDTH, requires_grad=True)

    def gradient(layer):
        x = leaf * 1
        with torch.autocast("cpu", enabled=why == "autocast"):
            x += layer(x.mT if why == "transposed" else x)
        return torch.autograd.grad(x.square().sum(), leaf)

    stock, fused = twins(build().requires_grad_(why != "frozen"))
    with tsfast.use_backend("cpu"), mock.patch.object(Plan, "launch", autospec=True) as launch:
        launch.side_effect = LAUNCH
        found = gradient(fused)
    assert launch.called
    bound = 0.1 if why == "autocast" else 1e-5
    torch.testing.assert_close(found, gradient(stock), rtol=bound, atol=bound)


def test_a_pattern_does_not_span_a_change_of_autocast():
    class Layer(InlineFeedForward):
        def forward(self, x):
            with torch.autocast("cpu", enabled=False):
                hidden = self.up(x)
            return self.down(hidden.relu())

    own, fused = twins(Layer())
    x = tokens()
    exact = own(x)
    with torch.autocast("cpu"):
        assert_as_accurate(own, fused, x, exact, ())


def test_an_input_is_read_before_it_is_overwritten():
    own, fused = twins(OddOnLongInputs("overwrites the input").eval())
    x = tokens()
    torch.testing.assert_close(fused(x), own(x))


def test_a_dropped_value_that_is_read_again_is_the_one_that_was_used():
    class Layer(InlineFeedForward):
        def forward(self, x):
            hidden = F.dropout(self.up(x).relu(), 0.5)
            return self.down(hidden), hidden

    fused = tsfast.accelerate(Layer(), fuse_dropout=True)
    with fused_ops() as ran:
        y, hidden = fused(tokens())
    assert ran == {"dropout"}
    torch.testing.assert_close(y, fused.down(hidden))


@pytest.mark.parametrize("layer", [nn.Dropout, Sampling])
def test_dropout_draws_masks_of_its_own_only_on_request_and_keeps_its_rate(layer):
    model = tsfast.accelerate(layer(0.25))
    assert tsfast.explain(model).unfused_dropout == ("",)
    assert_same_step(layer(0.25), model, torch.ones(200, 100), {"dropout"})
    with fused_ops() as ran:
        y = tsfast.accelerate(model, fuse_dropout=True)(torch.ones(200, 100))
    assert ran == {"dropout"} and not tsfast.explain(model).unfused_dropout
    assert y.unique().tolist() == pytest.approx([0, 1 / 0.75])
    assert (y == 0).float().mean().item() == pytest.approx(0.25, abs=0.015)
    assert (model.eval()(torch.ones(99)) == 1).all() == (layer is nn.Dropout)


@pytest.mark.parametrize("name", ["feed-forward", "inline-feed-forward", "attention", "sdpa"])
def test_dropout_inside_a_chain_has_the_stock_mean_and_spread(name):
    build, make_input, ops, _ = BLOCKS[name]
    own, fused = twins(build(), fuse_dropout=True)
    x = make_input()[:1].repeat(4000, 1, 1)
    with fused_ops() as ran, torch.no_grad():
        (spread, mean), (own_spread, own_mean) = (torch.std_mean(m(x), 0) for m in (fused, own))
    assert ran - {"dropout"} == ops
    assert ((mean - own_mean).abs() < 0.12 * own_spread).all()  # 5 standard errors.
    torch.testing.assert_close(spread, own_spread, rtol=0.15, atol=0)


def test_a_checkpoint_replays_the_fused_masks():
    fused, x = tsfast.accelerate(Encoder([EncoderLayer()]), fuse_dropout=True), tokens()
    replayed = step(fused, x, lambda model, x: checkpoint(model, x, use_reentrant=False))
    torch.testing.assert_close(replayed["dx"], step(fused, x)["dx"])


def test_a_norm_left_to_torch_gives_no_view_whose_change_would_copy_its_gradient():
    y = torch.randn(2, 3, 4)
    with tsfast.use_backend("reference"):
        assert tsfast.functional.batch_norm(y, tsfast.functional.BatchNormState())._base is None
