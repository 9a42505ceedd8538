"""What a captured graph would get wrong, and the model code that must run as it is."""

import copy
import functools
import gc
import logging
import random
import subprocess
import sys
import threading
import weakref
from unittest import mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils.checkpoint import checkpoint

import tsfast
from tests.support.differential.parts import Reversed
from tsfast.fusion import capture, tracing

from .blocks import WIDTH, SelfAttention, Split, Trend, encoder, tokens
from .comparing import assert_same_step, fused_ops, statuses, step, twins
from .layers import Block, Reversible, RoundTrip, TimeFirstEmbedding, series
from .test_inline import Inline

FEED_FORWARD, GELU = {"feed_forward"}, {"dropout"}


class Perceptron(nn.Module):
    """`between(self, hidden)` runs between its two layers."""

    def __init__(self, between=lambda self, hidden: hidden):
        super().__init__()
        self.up, self.activation, self.down = nn.Linear(WIDTH, 12), nn.GELU(), nn.Linear(12, WIDTH)
        self.between = between

    def forward(self, x):
        return self.down(self.between(self, self.activation(self.up(x))))


def reasons(model):
    return " ".join(entry.reason for entry in tsfast.explain(model))


def traces():
    return mock.patch.object(tracing, "trace", wraps=tracing.trace)


def test_a_custom_function_keeps_its_first_and_second_derivatives():
    own, fused = twins(Perceptron(lambda self, hidden: Reversed.apply(hidden)))

    def penalty(model, x):
        return torch.autograd.grad(model(x).square().sum(), x, create_graph=True)[0]

    assert_same_step(own, fused, tokens(), GELU)
    assert_same_step(own, fused, tokens(), GELU, penalty)
    assert "autograd.Function" in reasons(fused)


@pytest.mark.parametrize("fuse_dropout", [False, True])
@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("inside", [False, True])
def test_a_checkpoint_draws_the_same_masks_in_backward(inside, reentrant, fuse_dropout):
    class Layer(nn.Module):
        def __init__(self):
            super().__init__()
            self.linear, self.drop = nn.Linear(WIDTH, WIDTH), nn.Dropout(0.3)

        def compute(self, x):  # Under no_grad Dynamo can capture this, and otherwise it cannot.
            return self.drop(F.relu(self.linear(Reversed.apply(x))))

        def forward(self, x):
            return (
                checkpoint(self.compute, x, use_reentrant=reentrant) if inside else self.compute(x)
            )

    model, x = tsfast.accelerate(Layer(), fuse_dropout=fuse_dropout), tokens().requires_grad_()
    with fused_ops() as ran:
        y = model(x) if inside else checkpoint(model, x, use_reentrant=reentrant)
        y.sum().backward()
    assert ("dropout" in ran) != (fuse_dropout and reentrant)
    torch.testing.assert_close(model.linear.bias.grad, (y != 0).sum((0, 1)) / 0.7)


def test_a_checkpoint_updates_running_statistics_as_often_as_in_stock():
    def call(model, x):
        return checkpoint(model, x, use_reentrant=False)

    convolutions = {"depthwise_conv1d", "pointwise_conv1d"}
    assert_same_step(*twins(Block()), torch.randn(3, 6, 9), convolutions | GELU, call)


def test_a_checkpoint_gets_its_first_graph_again_after_other_sizes():
    def scaled_by_length(self, x):  # Its epsilon is a constant only in a graph for one length.
        stdev = (x.var(1, correction=0, keepdim=True) + 1 / x.shape[1]).sqrt()
        return (x - x.mean(1, keepdim=True)) / stdev

    def call(model, x):
        parts = [checkpoint(model, x[:, :length], use_reentrant=False) for length in (9, 12, 15)]
        return torch.cat(parts, 1)

    assert_same_step(*twins(Inline(scaled_by_length)), series(), {"revin_norm"}, call)


def test_a_kept_value_is_a_real_tensor_from_the_weights_of_its_time():
    kept = []
    for model in twins(Perceptron(lambda self, hidden: (kept.append(hidden), hidden)[1])):
        with fused_ops() as ran:
            model(torch.ones(2, WIDTH)).square().sum().backward()
        torch.optim.SGD(model.parameters(), 0.1).step()
    assert ran == GELU and list(map(type, kept)) == [torch.Tensor] * 2
    torch.testing.assert_close(*kept)


class MaskingItsData(SelfAttention):
    def attend(self, q, k, v, mask):
        scores = q @ k.mT
        if mask is not None:
            scores.data = scores.data.masked_fill(mask.isinf(), -1e9)
        return scores.softmax(-1) @ v


class ViewingItsScores(SelfAttention):
    def attend(self, q, k, v, mask):
        scores = q @ k.mT
        if mask is not None:
            scores = (scores.unflatten(0, (1, -1)) + mask).flatten(0, 1)
        return scores.softmax(-1) @ v


@pytest.mark.parametrize("layer", [MaskingItsData, ViewingItsScores])
def test_a_mask_on_a_later_branch_is_applied(layer):
    own, fused = twins(layer())
    causal = torch.full((7, 7), -torch.inf).triu(1)
    assert_same_step(own, fused, tokens(), {"attention"})
    assert_same_step(own, fused, tokens(), (), lambda model, x: model(x, causal))


def test_attention_keeps_no_mask_for_backward():
    def call(model, x):
        with torch.inference_mode():
            cached = torch.full((7, 7), -torch.inf).triu(1)
        mask = cached.clone()
        y = model(x, cached) + model(x, mask)
        mask.zero_()
        return y

    assert_same_step(*twins(SelfAttention().eval()), tokens(), {"attention"}, call)


@pytest.mark.parametrize(
    "after", [lambda self, y: y.view(len(y), -1, WIDTH), lambda self, y: self.drop(y).flatten(1)]
)
def test_attentions_result_has_the_stock_strides(after):
    class Layer(SelfAttention):
        def forward(self, x):
            q, k, v = self.heads(x)
            return after(self, (q @ k.mT).softmax(-1) @ v)

    assert_same_step(*twins(Layer()), tokens(), {"attention"}, and_others=True)


def test_gelu_of_a_gapped_tensor_leaves_dropout_its_mask():
    own, fused = twins(nn.Sequential(nn.GELU(), nn.Dropout(0.2)))
    assert_same_step(own, fused, torch.randn(4, 6, 10), GELU, lambda m, x: m(x.mT[:, :5]))


def test_hooks_that_are_added_after_the_first_call_fire():
    own, fused = twins(Perceptron())
    assert_same_step(own, fused, tokens(), FEED_FORWARD)
    for add in (
        lambda model: model.activation.register_forward_hook(lambda _, args, y: 2 * y),
        lambda model: model.down.register_forward_pre_hook(lambda _, args: -args[0]),
        lambda model: model.down.register_full_backward_hook(lambda _, dx, dy: (3 * dx[0],)),
    ):
        with add(own), add(fused):
            assert_same_step(own, fused, tokens(), GELU)
    with nn.modules.module.register_module_forward_hook(lambda _, args, y: y + 1):
        assert_same_step(own, fused, tokens(), ())
    assert_same_step(own, fused, tokens(), FEED_FORWARD)


def test_a_replaced_convolution_is_the_one_that_runs():
    own, fused = twins(Block())
    x = torch.randn(3, 6, 9)
    assert_same_step(own, fused, x, {"patch_mixer"})
    own.Resnet[0] = nn.Conv1d(6, 6, 3, padding="same", dilation=2, groups=6)
    fused.Resnet[0] = copy.deepcopy(own.Resnet[0])
    assert_same_step(own, fused, x, {"batch_norm"}, and_others=True)
    assert_same_step(own, tsfast.accelerate(fused), x, {"depthwise_conv1d"}, and_others=True)


def test_a_patched_class_or_function_is_followed():
    class Layer(Perceptron):
        def forward(self, x):
            return self.down(F.gelu(self.up(x)))

    own, fused = twins(Layer())
    assert_same_step(own, fused, tokens(), FEED_FORWARD)
    Layer.forward = lambda self, x: x + self.down(F.gelu(self.up(x)))
    assert_same_step(own, fused, tokens(), FEED_FORWARD)
    # As a notebook's autoreload does it.
    Layer.forward.__code__ = (lambda self, x: x - self.down(F.gelu(self.up(x)))).__code__
    assert_same_step(own, fused, tokens(), FEED_FORWARD)
    assert_same_step(*twins(Layer()), tokens(), FEED_FORWARD)


def test_no_code_of_the_model_runs_but_in_its_calls():
    class Layer(Perceptron):
        calls = []  # noqa: RUF012

        def forward(self, x):
            self.calls.append(x.dtype)
            return super().forward(x)

    model = tsfast.accelerate(Layer())
    assert tsfast.explain(model) and Layer.calls == []
    with fused_ops() as ran:
        model(tokens())
    assert ran == FEED_FORWARD and Layer.calls == [torch.float32]


def test_super_reaches_the_parent_and_not_an_override():
    class Layer(Perceptron):
        def extra_repr(self):
            return "overridden"

        def forward(self, x):
            return super().forward(x) + len(super().extra_repr())

    own, fused = twins(Layer())
    assert_same_step(own, fused, tokens(), FEED_FORWARD)
    x, compiled = tokens(), torch.compile(fused, backend="eager", fullgraph=True)
    torch.testing.assert_close(compiled(x), own(x))


def test_no_registry_hears_of_the_subclass():
    heard = []

    class Registering(type):
        def __init__(cls, name, *rest):
            heard.append(name)

    class Base(Perceptron, metaclass=Registering):
        def __init_subclass__(cls):
            heard.append(cls.__name__)

    class Layer(Base):
        pass

    assert_same_step(*twins(Layer()), tokens(), FEED_FORWARD)
    assert heard == ["Base", "Layer", "Layer"]


def test_code_that_compares_classes_takes_the_same_branch():
    def between(self, hidden):
        is_stock = type(self.up) == nn.Linear and type(self.activation) in (nn.ReLU, nn.GELU)  # noqa: E721
        return hidden if is_stock else -hidden

    assert_same_step(*twins(Perceptron(between)), tokens(), (), and_others=True)


@functools.cache
def projection():
    return torch.randn(12)


def _survive_a_singular_matrix(self, hidden):
    try:
        return hidden * torch.linalg.cholesky(-torch.ones(1, 1))
    except torch.linalg.LinAlgError:
        return hidden


def _count(self, hidden):
    self.calls = getattr(self, "calls", 0) + 1
    return hidden * self.calls


@pytest.mark.parametrize(
    "between",
    [
        lambda self, hidden: hidden * float(np.random.rand()),
        lambda self, hidden: hidden * torch.from_numpy(np.random.rand(12)).float(),
        lambda self, hidden: hidden * random.random(),
        lambda self, hidden: hidden * projection(),
        lambda self, hidden: hidden * hidden.abs().max().item(),
        lambda self, hidden: hidden * hidden[hidden > 0].mean(),
        lambda self, hidden: hidden.clone().unsqueeze_(0),
        _survive_a_singular_matrix,
        _count,
    ],
)
def test_code_that_a_graph_cannot_hold_keeps_its_results(between):
    def call(model, x):
        np.random.seed(0), random.seed(0)
        return model(x) + model(x) + np.random.rand() + random.random()

    projection()
    assert_same_step(*twins(Perceptron(between)), tokens(), (), call, and_others=True)


def test_an_assertion_and_a_bad_call_raise_as_they_did_and_cost_later_calls_nothing():
    def between(self, hidden):
        assert hidden.isfinite().all(), "diverged"
        return hidden

    with pytest.raises(AssertionError, match="diverged"):
        tsfast.accelerate(Perceptron(between))(torch.full((2, WIDTH), torch.nan))
    own, fused = twins(Perceptron())
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        fused(torch.ones(2, 3))
    assert_same_step(own, fused, tokens(), FEED_FORWARD)


@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, functools.partial(torch.autocast, "cpu")]
)
def test_an_error_inside_a_graph_leaves_the_modes_as_they_were(mode):
    class Layer(Perceptron):
        def forward(self, x, index):
            with mode():
                picked = x[index]
            return super().forward(picked)

    model = tsfast.accelerate(Layer())
    for _ in range(4):
        with pytest.raises(IndexError):
            model(tokens(), torch.tensor([9]))
        assert torch.is_grad_enabled() and not torch.is_autocast_enabled("cpu")
        assert not torch.is_inference_mode_enabled()


def test_a_lazy_layer_gets_the_same_weights():
    own, fused = (nn.Sequential(nn.LazyLinear(4), nn.GELU(), nn.Dropout()) for _ in range(2))
    assert_same_step(own, tsfast.accelerate(fused), tokens(), GELU)


def test_a_torch_function_mode_sees_each_call_once():
    class Doubling(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            return (
                func(*args, **(kwargs or {})) * 2 if func is F.gelu else func(*args, **kwargs or {})
            )

    own, fused = twins(Perceptron())
    x = tokens()
    fused(x)
    with Doubling():
        torch.testing.assert_close(fused(x), own(x))
    with torch.device("cpu"):
        assert_same_step(own, fused, x, FEED_FORWARD)


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
def test_torchs_transformer_keeps_its_fast_path_for_padding():
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            layer = nn.TransformerEncoderLayer(WIDTH, 2, 12, batch_first=True)
            self.encoder = nn.TransformerEncoder(layer, 1)

        def forward(self, x, padding):
            return self.encoder(x, src_key_padding_mask=padding)

    own, fused = twins(Model())
    x, padding = tokens(), torch.arange(7) >= torch.tensor([[7], [5], [3]])
    assert_same_step(own, fused, x, {"layer_norm"}, lambda m, x: m(x, padding), and_others=True)
    with torch.no_grad():
        torch.testing.assert_close(fused.eval()(x, padding), own.eval()(x, padding))


@pytest.mark.parametrize(
    ("build", "width", "ops"),
    [
        (lambda: RoundTrip(Reversible()), 3, {"revin_norm", "revin_denorm"}),
        (TimeFirstEmbedding, 3, {"patch_embed"}),
        (lambda: Split(Trend()), 3, {"decompose"}),
        (lambda: SelfAttention().eval(), WIDTH, {"attention"}),
    ],
)
def test_thirty_lengths_stay_fused_and_print_nothing(build, width, ops, capfd, recwarn):
    own, fused = twins(build())
    with traces() as traced:
        for length in range(20, 50):
            assert_same_step(own, fused, torch.randn(4, length, width), ops)
    assert traced.call_count <= 3 and capfd.readouterr() == ("", "") and not recwarn


def test_code_that_needs_a_new_graph_at_each_call_stops_getting_one(monkeypatch):
    monkeypatch.setattr(capture, "MOST_TRACES_OF_A_KIND", 2)
    own, fused = twins(Perceptron(_count))
    for call in range(5):
        with traces() as traced:
            assert_same_step(own, fused, tokens(), GELU)
        assert bool(traced.call_count) == (call < 3)
    assert "keep needing new graphs" in reasons(fused)


def test_a_long_loop_is_not_unrolled(monkeypatch):
    def between(self, hidden):
        for _ in range(100):
            hidden = hidden.tanh()
        return hidden

    monkeypatch.setattr(tracing, "MOST_CALLS", 20)
    own, fused = twins(Perceptron(between))
    assert_same_step(own, fused, tokens(), GELU)
    assert "over 20 calls" in reasons(fused)


def test_a_refusal_prints_nothing_in_a_fresh_process():
    script = """
import torch, tsfast
class Model(torch.nn.Linear):
    def forward(self, x):
        return super().forward(x) * (2 if x.sum() > 0 else x.max().item())
model = tsfast.accelerate(torch.nn.Sequential(Model(4, 4), torch.nn.GELU()))
for rows in range(1, 12):
    model(torch.ones(rows, 4))
try:
    model(torch.ones(2, 3))
except RuntimeError:
    pass
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout + done.stderr == ""


def test_the_users_own_compiler_does_not_notice():
    before = torch._dynamo.config.get_config_copy()
    handlers = logging.getLogger("torch._dynamo").handlers
    filters = [list(handler.filters) for handler in handlers]
    own, fused = twins(Perceptron())
    for rows in (2, 3):
        assert_same_step(own, fused, torch.randn(rows, WIDTH), FEED_FORWARD)
    assert torch._dynamo.config.get_config_copy() == before
    assert [handler.filters for handler in handlers] == filters
    graphs = []
    torch.compile(own, backend=lambda graph, _: graphs.append(graph) or graph)(tokens())
    assert len(graphs) == 1 and "SymInt" not in graphs[0].code
    torch.compiler.reset()
    assert_same_step(own, fused, tokens(), FEED_FORWARD)


def test_a_part_that_the_user_compiled_stays_compiled():
    calls = []
    own, fused = twins(Perceptron())
    fused.up = torch.compile(fused.up, backend=lambda graph, _: calls.append(graph) or graph)
    x = tokens()
    torch.testing.assert_close(fused(x), own(x))
    assert len(calls) == 1


@pytest.mark.parametrize("breaks", [False, True])
def test_compiling_an_accelerated_model_makes_no_more_graphs(breaks):
    def graphs(model):
        torch.compiler.reset()
        seen = []
        compiled = torch.compile(model, backend=lambda g, _: seen.append(g) or g, dynamic=True)
        with traces() as traced:
            for rows in (2, 32, 3000):
                compiled(torch.randn(rows, 7, WIDTH))
        assert not traced.called
        return len(seen)

    layer = Perceptron(lambda self, h: h if not breaks or h.sum() > -1e9 else -h)
    own, fused = twins(nn.Sequential(layer, nn.Dropout(), nn.LayerNorm(WIDTH)), fuse_dropout=True)
    assert graphs(fused) == graphs(own) > 0


def test_two_threads_may_make_the_first_call():
    own, fused = twins(encoder().eval())
    x, results = tokens(), []

    def call():
        with tsfast.use_backend("cpu"):
            results.append(fused(x))

    threads = [threading.Thread(target=call) for _ in range(2)]
    with fused_ops() as ran:
        for action in ("start", "join"):
            for thread in threads:
                getattr(thread, action)()
    assert "attention" in ran
    torch.testing.assert_close(results, [own(x)] * 2, rtol=1e-4, atol=1e-5)


def test_a_model_and_its_graphs_are_freed():
    model = tsfast.accelerate(RoundTrip(Reversible()))
    x = series()
    step(model, x)
    (graph,) = vars(model)["_tsfast_captures"]["forward"].graphs
    held = [weakref.ref(one) for one in (model, model.norm.affine_weight, x, graph)]
    del model, x, graph
    for _ in range(3):
        gc.collect()
    assert [one() for one in held] == [None] * 4


def test_a_short_graph_without_a_kernel_gives_way_to_the_modules_own_code(size_limits):
    own, fused = twins(nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 200)))
    for _ in range(5):
        assert_same_step(own, fused, tokens(), ())
    with mock.patch.object(tsfast._compat, "run_without_tracing") as run_graph:
        assert_same_step(own, fused, tokens(), ())
    assert not run_graph.called and statuses(fused) == {"0": "left", "1": "left"}
    with tsfast.use_backend("cpu"):
        assert_same_step(own, fused, tokens(), {"layer_norm"})
    assert_same_step(own, fused, torch.randn(512, 7, WIDTH), {"layer_norm"})
