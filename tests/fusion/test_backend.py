"""`torch.compile(model, backend="tsfast")`."""

import copy
from unittest import mock

import pytest
import torch
from torch import nn

import tsfast
from tests.ecosystem.subjects import counting_launches
from tsfast import _compat

from .blocks import BLOCKS, feed_forward, tokens
from .comparing import step
from .layers import FAMILIES, MixerModel, Reversible, RoundTrip, series


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


@pytest.fixture
def graphs():
    """Stops short of Inductor, which takes half a minute a model, but traces as it does."""
    seen = []

    def inductor(mode, options):
        def compile_graph(graph, inputs):
            compiled = aot_eager(graph, inputs)  # It may have Dynamo start again.
            seen.append(graph)
            return compiled

        return compile_graph

    aot_eager = torch._dynamo.lookup_backend("aot_eager")
    with mock.patch.object(_compat, "inductor", inductor):
        yield seen


def assert_same_on_kernels(own, compiled, model, x, kernels):
    step(model, x, lambda _, x: compiled(x)), step(own, x)  # Dry runs launch kernels too.
    with counting_launches() as launches:
        actual = step(model, x, lambda _, x: compiled(x))
    assert set(launches) >= {f"{name}_{way}" for name in kernels for way in ("forward", "backward")}
    torch.testing.assert_close(actual, step(own, x), rtol=1e-4, atol=1e-5)


def test_inductor_compiles_the_rest_around_the_kernels():
    own = MixerModel()
    del own.PatchMixer_blocks[1]
    for module in own.modules():
        if isinstance(module, nn.Dropout):
            module.p = 0.0  # Inductor draws masks of its own.
    model = copy.deepcopy(own)
    compiled = torch.compile(model, backend="tsfast", fullgraph=True)
    assert_same_on_kernels(own, compiled, model, series(), FAMILIES["patchmixer"][2])


@pytest.mark.parametrize(
    ("name", "kernels"),
    [
        ("attention", {"attention"}),
        ("feed-forward", {"feed_forward"}),
        ("decomposition", {"decompose"}),
        ("scaled-patches", {"revin_norm", "patch_embed"}),
    ],
)
def test_sizes_that_vary_share_one_graph(name, kernels, graphs):
    build, make_input, *_ = (BLOCKS | FAMILIES)[name]
    own = build().eval()
    model = tsfast.accelerate(copy.deepcopy(own))
    compiled = torch.compile(model, backend="tsfast", fullgraph=True, dynamic=True)
    for copies in (4, 9):
        assert_same_on_kernels(own, compiled, model, torch.cat([make_input()] * copies), kernels)
    assert len(graphs) == 1


def test_a_changed_epsilon_is_followed(graphs):
    own = RoundTrip(Reversible())
    model = copy.deepcopy(own)
    compiled = torch.compile(model, backend="tsfast", dynamic=True)
    for eps in (1e-5, 1e-3):
        own.norm.eps = model.norm.eps = eps
        assert_same_on_kernels(own, compiled, model, 0.02 * series(), {"revin_norm"})


def test_the_size_limits_apply_and_add_no_guard(size_limits, graphs):
    own = feed_forward().eval()
    for first, is_fused in ((3, False), (300, True)):
        torch.compiler.reset()
        compiled = torch.compile(own, backend="tsfast", dynamic=True)
        for rows in (first, 5, 5000):
            x = torch.randn(rows, 7, 8)
            torch.testing.assert_close(compiled(x), own(x))
        assert ("fused_feed_forward" in graphs.pop().code) == is_fused and not graphs


@pytest.mark.parametrize("how", ["not", "by option", "by accelerate"])
def test_dropout_is_fused_only_on_request(how, graphs):
    model = tsfast.accelerate(feed_forward(), fuse_dropout=how == "by accelerate")
    options = {"fuse_dropout": True} if how == "by option" else None
    torch.compile(model, backend="tsfast", options=options)(tokens())
    assert ("fused_feed_forward" in graphs[0].code) == (how != "not")


def test_the_mode_reaches_inductor():
    with mock.patch("torch._inductor.compile_fx.compile_fx", autospec=True) as compile_fx:
        compile_fx.side_effect = lambda graph, *args, **kwargs: graph.forward
        torch.compile(nn.Tanh(), backend="tsfast", mode="reduce-overhead")(tokens())
    assert compile_fx.call_args.kwargs["config_patches"]["triton.cudagraphs"] is True
