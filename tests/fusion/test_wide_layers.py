"""Convolutions with taps, sums of them, products, and torch's attention and recurrent layers."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import tsfast

from .blocks import WIDTH, rows, tokens
from .comparing import assert_same_step, fused_ops, statuses, twins


class Causal(nn.Module):
    def __init__(self, compute, padding=0):
        super().__init__()
        self.conv, self.compute = nn.Conv1d(6, 4, 3, padding=padding, dilation=2), compute

    def forward(self, x):
        return self.compute(self.conv, x)


@pytest.mark.parametrize(
    ("padding", "compute", "stock_calls"),
    [
        (0, lambda conv, x: conv(F.pad(x, (4, 0))), 0),
        (4, lambda conv, x: conv(x)[:, :, :-4].contiguous(), 0),
        (4, lambda conv, x: conv(x)[..., :-4].contiguous(), 0),
        ("same", lambda conv, x: conv(x), 0),
        (0, lambda conv, x: conv(F.pad(x, (4, 0), value=1.0)), 1),
        (0, lambda conv, x: conv(F.pad(x, (4, 0), "circular")), 1),
        (0, lambda conv, x: conv(F.pad(x, (4, -1))), 1),
        (0, lambda conv, x: conv(F.pad(x[:, 1:], (4, 0, 1, 0))), 2),
        (4, lambda conv, x: conv(x)[..., :-5].contiguous(), 2),
        (4, lambda conv, x: conv(x)[..., 1:-4].contiguous(), 2),
        (4, lambda conv, x: conv(x)[..., :-4:2].contiguous(), 2),
        (4, lambda conv, x: conv(x)[:, :-1].contiguous(), 2),
        (4, lambda conv, x: conv(x)[..., :-4], 1),
    ],
)
def test_a_convolution_takes_only_zeros_and_cuts_that_are_padding(padding, compute, stock_calls):
    own, fused = twins(Causal(compute, padding))
    assert_same_step(own, fused, rows(), {"conv1d"})
    (graph,) = vars(fused)["_tsfast_captures"]["forward"].graphs
    calls = [node for node in graph._graph.nodes if node.op.startswith("call")]
    assert len(calls) - len(graph.sites[0].match.nodes) == stock_calls


class Inception(nn.Module):
    def __init__(self, combine, *kernels, conv=nn.Conv2d, **options):
        super().__init__()
        settings = {"padding": "same"} | options
        self.branches = nn.ModuleList(conv(6, 6, size, **settings) for size in kernels)
        self.combine = combine

    def forward(self, x):
        return self.combine([branch(x) for branch in self.branches])


def mean(parts):
    return torch.stack(parts, dim=-1).mean(-1)


@pytest.mark.parametrize("combine", [mean, sum, lambda parts: torch.stack(parts).sum(0)])
@pytest.mark.parametrize("size", [(9, 8), (2, 11), (1, 1)])
def test_centred_convolutions_are_one(combine, size):
    model = Inception(combine, 1, 3, 7, (5, 3))
    assert_same_step(*twins(model), torch.randn(3, 6, *size), {"summed_convolutions"})


@pytest.mark.parametrize(("groups", "ops"), [(2, ()), (6, ["depthwise_conv1d"])])
def test_grouped_convolutions_along_time_are_one(groups, ops):
    model = Inception(sum, 3, 51, conv=nn.Conv1d, groups=groups, bias=False)
    assert_same_step(*twins(model), rows(), {"summed_convolutions", *ops})


@pytest.mark.filterwarnings("ignore:Using padding")
@pytest.mark.parametrize(
    "model",
    [
        Inception(mean, 3, 4),
        Inception(mean, 3, 5, dilation=2),
        Inception(mean, 3, 5, padding_mode="circular"),
        Inception(mean, 3, 3, padding=0),
        Inception(lambda parts: torch.stack(parts, -1).mean(0), 3, 5),
        Inception(lambda parts: torch.stack(parts, -1).amax(-1), 3, 5),
        Inception(lambda parts: sum(parts) * parts[0], 3, 5),
    ],
)
def test_other_branches_stay_apart(model):
    assert_same_step(*twins(model), torch.randn(3, 6, 9, 8), ())


class ConvFeedForward(nn.Module):
    def __init__(self, drops_last):
        super().__init__()
        self.up, self.down = nn.Conv1d(WIDTH, 70, 1), nn.Conv1d(70, WIDTH, 1)
        self.drop, self.drops_last = nn.Dropout(0.25), drops_last

    def forward(self, x):
        y = self.down(self.drop(F.gelu(self.up(x.transpose(-1, 1)))))
        return x + (self.drop(y.transpose(-1, 1)) if self.drops_last else self.drop(y).mT)


@pytest.mark.parametrize("drops_last", [False, True])
@pytest.mark.parametrize("training", [False, True])
def test_a_feed_forward_of_convolutions_keeps_its_masks(training, drops_last):
    model = ConvFeedForward(drops_last).train(training)
    assert_same_step(*twins(model), tokens(), {"conv_feed_forward", "feed_forward", "dropout"})


def test_a_wide_pointwise_convolution_of_few_steps_is_one_product(size_limits):
    own, fused = twins(nn.Conv1d(256, 300, 1))
    assert_same_step(own, fused, torch.randn(16, 7, 256).mT, {"linear_over_channels"})


@pytest.mark.parametrize(
    ("left", "right"),
    [((3, 5, 1, 4), (5, 4, 2)), ((3, 2, 5, 4), (3, 1, 4, 6)), ((5, 4), (2, 3, 4, 6))],
)
def test_a_batched_product_broadcasts_as_matmul_does(left, right):
    class Product(nn.Module):
        def __init__(self):
            super().__init__()
            self.weight = nn.Parameter(torch.randn(right))

        def forward(self, x):
            return F.dropout(x @ self.weight)

    own, fused = twins(Product())
    assert_same_step(own, fused, torch.randn(left), {"dropout"})
    assert "batched_product on the cpu back end" in str(tsfast.explain(fused))


def test_a_product_with_a_matrix_is_a_linear_layer():
    class Projection(nn.Linear):
        def forward(self, x):
            return torch.addmm(self.bias, x[0] @ self.weight, self.weight)

    own, fused = twins(Projection(WIDTH, WIDTH))
    assert_same_step(own, fused, tokens(), ())
    assert statuses(fused) == {"": "fused"}


class Attending(nn.Module):
    def __init__(self, call, **options):
        super().__init__()
        self.layer, self.call = nn.MultiheadAttention(WIDTH, 2, 0.25, **options), call

    def forward(self, x):
        return F.dropout(self.call(self.layer, x), 0.1, self.training)


@pytest.mark.parametrize("options", [{}, {"batch_first": True}, {"bias": False}], ids=str)
@pytest.mark.parametrize(
    "call",
    [
        lambda layer, x: layer(x, x, x)[0],
        lambda layer, x: layer(x, x, x, need_weights=False)[0],
        lambda layer, x: layer(x.sin(), x, x.cos(), need_weights=False)[0],
    ],
)
def test_multihead_attention_keeps_its_masks(call, options):
    ops = {"multi_head_attention", "attention", "dropout"}
    assert_same_step(*twins(Attending(call, **options)), tokens(), ops)


@pytest.mark.parametrize(
    ("call", "options"),
    [
        (lambda layer, x: layer(x, x, x)[1], {}),
        (lambda layer, x: layer(x, x, x, attn_mask=torch.eye(3).bool())[0], {}),
        (lambda layer, x: layer(x, x, x, key_padding_mask=torch.eye(7, 3).bool())[0], {}),
        (lambda layer, x: layer(x, x, x)[0], {"add_bias_kv": True}),
        (lambda layer, x: layer(x, x, x)[0], {"add_zero_attn": True}),
        (lambda layer, x: layer(x, x[..., :3], x)[0], {"kdim": 3}),
        (lambda layer, x: layer(x[0], x[0], x[0])[0], {}),
    ],
)
def test_multihead_attention_with_more_to_do_is_left_alone(call, options):
    assert_same_step(*twins(Attending(call, **options).eval()), tokens(), ())


@pytest.mark.parametrize("options", [{}, {"norm_first": True}, {"activation": "gelu"}], ids=str)
def test_the_fast_path_of_an_encoder_layer(options):
    own, fused = twins(nn.TransformerEncoderLayer(WIDTH, 2, 12, batch_first=True, **options).eval())
    for model in own, fused:
        nn.init.constant_(model.norm1.weight, 2)
        nn.init.constant_(model.norm2.bias, 3)
    x = tokens()
    with torch.no_grad(), fused_ops() as ran:
        torch.testing.assert_close(fused(x), own(x))
    assert {"encoder_layer", "attention", "feed_forward"} <= ran


class Recurrent(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x):
        states, last = self.layer(x)
        states, last = self.layer(x.sin(), last * 2) if self.training else (states, last)
        return F.dropout(states.mul_(2), 0.1, self.training) + last.sum()


@pytest.mark.parametrize("cls", [nn.GRU, nn.RNN])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"num_layers": 3, "dropout": 0.3, "batch_first": True},
        {"num_layers": 2, "dropout": 0.3, "bidirectional": True, "bias": False},
    ],
    ids=str,
)
def test_a_recurrent_layer_keeps_its_states_and_masks(cls, options):
    own, fused = twins(Recurrent(cls(WIDTH, 5, **options)))
    for training in True, False:
        pair = own.train(training), fused.train(training)
        assert_same_step(*pair, tokens(), {"recurrent_layers"}, and_others=True)


def test_a_recurrent_layer_has_second_derivatives():
    def curvature(model):
        (slope,) = torch.autograd.grad(model(x)[0].sin().sum(), x, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), list(model.parameters()))

    (own, fused), x = twins(nn.GRU(WIDTH, 5)), tokens().requires_grad_()
    with fused_ops() as ran:
        torch.testing.assert_close(curvature(fused), curvature(own), rtol=1e-4, atol=1e-5)
    assert ran == {"recurrent_layers"}


def test_a_recurrent_layer_takes_many_lengths():
    own, fused = twins(nn.GRU(WIDTH, 5))
    for length in 3, 4, 5, 300, 1, 9:
        assert_same_step(own, fused, torch.randn(length, 2, WIDTH), {"recurrent_layers"})


@pytest.mark.parametrize("layer", [nn.RNN(WIDTH, 5, nonlinearity="relu"), nn.LSTM(WIDTH, 5)])
def test_other_recurrent_layers_are_left_alone(layer):
    assert_same_step(*twins(nn.Sequential(layer)), tokens(), ())


def test_a_sequence_that_would_take_minutes_to_trace_is_refused():
    own, fused = twins(nn.GRU(WIDTH, 5, 2, batch_first=True))
    assert_same_step(own, fused, torch.randn(1, 1001, WIDTH), ())
    assert "over 2000 calls" in str(tsfast.explain(fused))


def test_a_packed_sequence_is_left_alone():
    def call(model, x):
        return model(nn.utils.rnn.pack_padded_sequence(x, [3, 3, 2, 2, 1, 1, 1]))[0].data

    assert_same_step(*twins(nn.GRU(WIDTH, 5)), tokens(), (), call)
