"""Convolutions, norms, decompositions, feed-forward layers, attention and dropout."""

import pickle
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

import tsfast
from tsfast.ops.plans import Plan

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
    ResidualAttention,
    Sampling,
    SelfAttention,
    Split,
    Trend,
    encoder,
    rows,
    tokens,
)
from .comparing import assert_as_accurate, assert_same_step, fused_ops, statuses, step, twins
from .layers import FAMILIES, series

LAUNCH = Plan.launch


@pytest.fixture(autouse=True)
def _on_the_kernels():
    with tsfast.use_backend("cpu"):
        yield


@pytest.mark.parametrize("name", BLOCKS)
def test_values_gradients_layouts_and_dropout_masks_are_kept(name):
    build, make_input, ops, ops_in_training = BLOCKS[name]
    own, fused = twins(build())
    assert set(statuses(fused).values()) == {"fused"}
    assert_same_step(own, pickle.loads(pickle.dumps(fused)).train(), make_input(), ops_in_training)
    fused.load_state_dict(own.state_dict())
    dense = make_input()
    for x in (dense, dense.mT.contiguous().mT, torch.cat([dense, dense], -1)[..., ::2]):
        actual, expected = fused.eval()(x), own.eval()(x)
        torch.testing.assert_close(actual, expected, rtol=1e-4, atol=1e-5, check_stride=True)
    assert_same_step(own, fused, make_input(), ops)


@pytest.mark.parametrize("name", ["conv-norm", "pointwise", "decomposition", "encoder", "sdpa"])
def test_low_precision_is_fused_too(name):
    build, make_input, ops, _ = BLOCKS[name]
    own, fused = twins(build().eval())
    x = make_input()
    exact = own(x)
    with torch.autocast("cpu", torch.bfloat16):
        assert_as_accurate(own, fused, x, exact, ops)
    assert_as_accurate(own.bfloat16(), fused.bfloat16(), x.bfloat16(), exact, ops)


@pytest.mark.parametrize("name", ["depthwise", "feed-forward", "encoder", "revin", "embedding"])
def test_small_calls_run_the_stock_code_and_large_ones_do_not(name, size_limits):
    build, make_input, ops, *_ = (BLOCKS | FAMILIES)[name]
    _, fused = twins(build().eval())
    for copies, expected in ((1, set()), (8192, ops)):
        with tsfast.use_backend("auto"), fused_ops() as ran, torch.no_grad():
            fused(make_input()[:1].repeat(copies, 1, 1))
        assert ran == expected


@pytest.mark.parametrize("name", ["conv-norm", "decomposition", "encoder"])
def test_compiles_to_one_graph(name, size_limits):
    build, make_input, *_ = BLOCKS[name]
    own, fused = twins(build().eval())
    torch.compiler.reset()
    x = make_input().repeat(512, 1, 1)
    compiled = torch.compile(fused, backend="eager", fullgraph=True)
    with tsfast.use_backend("auto"):
        torch.testing.assert_close(compiled(x), own(x), rtol=1e-4, atol=1e-5)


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


class Checkpointing(InlineFeedForward):
    def forward(self, x):
        return checkpoint(super().forward, x, use_reentrant=True)


@pytest.mark.parametrize(
    "build",
    [
        Reflecting,
        lambda: nn.Conv1d(6, 6, 3, padding=1, groups=6, padding_mode="circular"),
        lambda: nn.Conv1d(6, 12, 3, groups=6),
        lambda: nn.Sequential(nn.Linear(4, 6), nn.GELU("tanh"), nn.Linear(6, 4)),
        Gated,
        OverQueries,
        KeepingWeights,
        lambda: ResidualAttention(False),
        Checkpointing,
    ],
)
def test_a_look_alike_is_left_alone(build):
    layer = build()
    own_class = type(layer)
    assert type(tsfast.accelerate(layer, fuse_dropout=True)) is own_class


def test_a_narrow_linear_layer_and_no_wide_one():
    own, fused = twins(nn.Sequential(nn.Linear(6, 200), nn.Tanh(), nn.Linear(200, 200)))
    assert statuses(fused) == {"0": "fused"}
    with mock.patch.object(tsfast.functional, "linear", wraps=tsfast.functional.linear) as linear:
        assert_same_step(own, fused, rows().mT, ())
    assert linear.call_count == 1


def test_a_closure_does_not_let_the_probes_run_the_model_itself():
    model, norm = InlineFeedForward(), nn.BatchNorm1d(5)
    del model.norm
    model.norm = lambda x: norm(x)
    assert type(tsfast.accelerate(model)) is InlineFeedForward
    assert norm.num_batches_tracked == 0


def test_a_window_changed_later_is_followed():
    own, fused = twins(Split(Trend()))
    for model in (own, fused):
        model.smooth.ends, model.smooth.pool.kernel_size = (1, 1), (3,)
    assert_same_step(own, fused, series(), ())


def test_attention_weights_can_be_asked_for_later():
    own, fused = twins(encoder().eval())
    seen = []
    for model in (own, fused):
        model[0].keep_weights = True
        model[1].attention.register_forward_hook(lambda _, x, y: seen.append(y[1]))
    assert_same_step(own, fused, tokens(), {"feed_forward", "batch_norm"})
    torch.testing.assert_close((fused[0].weights, seen[0]), (own[0].weights, seen[1]))


@pytest.mark.parametrize(("layer", "ops"), [(SelfAttention, ATTENTION), (ByTorch, ())])
def test_a_mask_that_no_probe_had(layer, ops):
    mask = torch.full((7, 7), -torch.inf).triu(1)
    assert_same_step(*twins(layer().eval()), tokens(), ops, lambda model, x: model(x, mask))


class OddOnLongInputs(InlineFeedForward):
    """What it does beyond 6 rows, no probe sees."""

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
def test_a_branch_that_no_probe_took_keeps_its_results(oddity):
    own, fused = twins(OddOnLongInputs(oddity).eval())
    assert_same_step(own, fused, tokens()[:, :5], FEED_FORWARD)
    assert_same_step(own, fused, tokens(), FEED_FORWARD if "afterwards" in oddity else ())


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


def test_a_deferred_call_keeps_the_autocast_dtype_of_its_place():
    class Layer(nn.Module):
        def __init__(self):
            super().__init__()
            self.up, self.down, self.side = (nn.Linear(WIDTH, WIDTH) for _ in range(3))

        def forward(self, x):
            side = self.side(x)
            with torch.autocast("cpu", torch.float16, enabled=False):
                dtype = side.dtype
            return self.down(F.gelu(self.up(x))), dtype, torch.get_autocast_dtype("cpu")

    fused = tsfast.accelerate(Layer())
    with torch.autocast("cpu", torch.bfloat16), fused_ops() as ran:
        assert fused(tokens())[1:] == (torch.bfloat16, torch.bfloat16)
    assert "feed_forward" in ran


def test_an_input_is_read_before_it_is_overwritten():
    own, fused = twins(OddOnLongInputs("overwrites the input").eval())
    x = tokens()
    assert statuses(fused) == {"": "fused"}
    torch.testing.assert_close(fused(x), own(x))


def test_reading_what_a_fused_dropout_dropped_is_an_error_not_another_mask():
    fused = tsfast.accelerate(OddOnLongInputs("reads it afterwards"), fuse_dropout=True)
    with pytest.raises(RuntimeError, match="without fuse_dropout"):
        fused(tokens())


@pytest.mark.parametrize("layer", [nn.Dropout, Sampling])
def test_dropout_is_fused_only_on_request_and_keeps_its_rate(layer):
    model = tsfast.accelerate(layer(0.25))
    assert type(model) is layer and tsfast.explain(model).unfused_dropout == ("",)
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
