"""torch.compile takes the layers in one graph, and that graph launches the kernels."""

import pytest
import torch
from torch._functorch import config as functorch_config
from torch.utils.checkpoint import checkpoint

import tsfast

from .subjects import (
    MODEL,
    SUBJECTS,
    Positioned,
    assert_close,
    each,
    on_reference,
    outcome,
    series,
)


@pytest.fixture(autouse=True)
def fresh_compiler():
    # A cached graph would outlive a change to an op's backward formula.
    with functorch_config.patch(enable_autograd_cache=False):
        yield
    torch.compiler.reset()


def check(subject, module, compiled, batch, launches):
    inputs = subject.inputs(batch)
    expected = on_reference(module, inputs)
    launches.clear()
    assert_close(outcome(module, inputs, compiled), expected)
    assert subject.kernels("forward", "backward") <= set(launches)


@each()
def test_static_shapes(subject, launches):
    module = subject.build()
    check(subject, module, torch.compile(module, backend="aot_eager", fullgraph=True), 4, launches)


@each()
def test_dynamic_shapes_share_one_graph(subject, launches):
    module = subject.build()
    compiled = torch.compile(module, backend="aot_eager", fullgraph=True, dynamic=True)
    check(subject, module, compiled, 7, launches)
    with torch.compiler.set_stance("fail_on_recompile"):
        check(subject, module, compiled, 13, launches)


def test_dynamic_length(launches):
    revin, embed = tsfast.RevIN(3), tsfast.PatchEmbed(6, 4, 8, padding="crop")
    compiled = torch.compile(embed, backend="aot_eager", fullgraph=True, dynamic=True)
    for length, stance in ((21, "default"), (34, "fail_on_recompile")):
        x = torch.randn(2, length, 3)
        with tsfast.use_backend("reference"):
            expected = outcome(embed, [x], lambda x: embed(x, revin=revin))
        with torch.compiler.set_stance(stance):
            assert_close(outcome(embed, [x], lambda x: compiled(x, revin=revin)), expected)
    assert launches["patch_embed_forward"] == launches["patch_embed_backward"] == 2


@pytest.mark.parametrize(("name", "dynamic"), [("model", True), ("selective", False)])
def test_inductor(name, dynamic, launches):
    subject = SUBJECTS[name]
    module = subject.build()
    compiled = torch.compile(module, fullgraph=True, dynamic=dynamic)
    for batch in (7, 9 if dynamic else 7):
        check(subject, module, compiled, batch, launches)


def test_inductor_with_a_transposed_input_and_dropout(launches):
    revin, embed = tsfast.RevIN(3), tsfast.PatchEmbed(6, 4, 8, dropout=0.5)

    def tokens(x):
        return embed(revin(x.transpose(1, 2), "norm"))

    x = torch.randn(4, 3, 20)
    compiled = torch.compile(tokens, fullgraph=True)
    found = outcome(embed, [x], compiled)
    kept = found["output"] != 0
    assert launches["patch_embed_backward"] == launches["revin_norm_backward"] == 1
    assert 0.35 < kept.float().mean() < 0.65
    assert not torch.equal(outcome(embed, [x], compiled)["output"] != 0, kept)
    embed.eval()
    with tsfast.use_backend("reference"):
        assert_close(found, outcome(embed, [x], lambda x: tokens(x) * kept * 2))


def test_two_calls_draw_two_masks(launches):
    module = Positioned(dropout=0.5)
    twice = torch.compile(lambda x: (module(x), module(x)), backend="aot_eager", fullgraph=True)
    assert not torch.equal(*twice(series(4)))
    assert launches["patch_embed_forward"] == 2


@each("revin-options", "selective", "model")
def test_a_batch_of_one_after_a_larger_one(subject, launches):
    module = subject.build()
    compiled = torch.compile(module, backend="aot_eager", fullgraph=True, dynamic=True)
    for batch in (7, 1):
        check(subject, module, compiled, batch, launches)


def test_every_size_is_one(launches):
    model = tsfast.models.PatchMixer(1, 1, 1, patch_len=2, stride=1, kernel_size=1, d_model=1)
    compiled = torch.compile(model.eval(), backend="aot_eager", fullgraph=True, dynamic=True)
    inputs = [torch.randn(1, 1, 1)]
    assert_close(outcome(model, inputs, compiled), on_reference(model, inputs))
    assert MODEL.kernels("forward", "backward") <= set(launches)


def test_use_backend_is_honoured_by_compiled_code(launches):
    module, x = SUBJECTS["revin"].build(), series(4)
    compiled = torch.compile(module, backend="aot_eager", fullgraph=True)
    outputs = []
    for backend in ("auto", "reference", "cpu", "reference", "auto"):
        launches.clear()
        with tsfast.use_backend(backend):
            outputs.append(compiled(x))
        assert launches["revin_norm_forward"] == (backend != "reference")
    assert_close(outputs, [module(x)] * 5)


def test_use_backend_inside_compiled_code(launches):
    module, x = SUBJECTS["revin"].build(), series(4)

    @torch.compile(backend="aot_eager", fullgraph=True)
    def both(x):
        with tsfast.use_backend("reference"):
            plain = module(x)
        return plain, module(x)

    assert_close(*both(x))
    assert launches["revin_norm_forward"] == 1
    assert tsfast.backends.requested() == "auto"


def test_a_forced_back_end_still_refuses_in_compiled_code():
    compiled = torch.compile(tsfast.RevIN(3).double(), backend="aot_eager")
    compiled(series(4).double(), "norm")
    with tsfast.use_backend("cpu"), pytest.raises(tsfast.BackendError, match="float64"):
        compiled(series(4).double(), "norm")


def test_inference_under_autocast(launches):
    model, x = MODEL.build().eval(), series(4)
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    with torch.inference_mode(), torch.autocast("cpu"):
        found = compiled(x)
        assert set(launches) == MODEL.kernels("forward")
        assert_close(found, model(x))


def test_checkpointing_replays_dropout_in_compiled_code(launches):
    module, inputs = Positioned(dropout=0.5), [series(4)]
    compiled = torch.compile(
        lambda x: checkpoint(lambda x: module(x).sin(), x, use_reentrant=False),
        backend="aot_eager",
        fullgraph=True,
    )
    found = outcome(module, inputs, compiled)
    assert launches["patch_embed_forward"] == 2
    factors = (found["output"] != 0) * 2
    module.eval()
    with tsfast.use_backend("reference"):
        assert_close(found, outcome(module, inputs, lambda x: (module(x) * factors).sin()))


def test_a_bad_start_in_compiled_code_changes_no_state(launches):
    subject = SUBJECTS["selective"]
    loss, (prediction, target, start, *rest) = subject.build(), subject.inputs(4)
    start[1] = 21
    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    assert compiled(prediction, target, start, *rest).isnan()
    assert launches["selective_moments"] == 1
    assert not loss.moments.any()
    with pytest.raises(IndexError, match="start"):
        loss.end_epoch()
