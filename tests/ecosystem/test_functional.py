"""A model written with `tsfast.functional` under torch's compilers, exporters and transforms."""

import torch
from torch._functorch import config as functorch_config
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

import tsfast
from tsfast import functional

NORM = functional.BatchNormState()


class Forecaster(torch.nn.Module):
    """The ops that have no layer of their own, on `[B, 12, 4]`."""

    def __init__(self, rate=0.0):
        super().__init__()
        shapes = (4, 1, 5), (4, 2, 1), (9, 4), (4, 9), (4, 4)
        self.weights = torch.nn.ParameterList(torch.randn(shape) / 2 for shape in shapes)
        self.rate = rate

    def forward(self, x):
        filters, mixing, up, down, projection = self.weights
        remainder, trend = functional.decompose(x, 5, time_contiguous=True)
        h = functional.depthwise_conv1d(trend.mT, filters, padding=2, norm=NORM, activation="gelu")
        h = functional.pointwise_conv1d(h, mixing, groups=2).mT
        h = functional.dropout(remainder, self.rate, activation="gelu", residual=h)
        h = functional.batch_norm(h, NORM, -1) + functional.decompose_exponential(x, 0.3).trend
        heads = functional.linear(h, projection).unflatten(2, (2, 2)).transpose(1, 2)
        heads, scores = functional.attention(heads, heads, heads, need_scores=True)
        heads, _ = functional.attention(heads, heads, heads, previous=scores, dropout=self.rate)
        tokens = functional.softmax_gate(functional.layer_norm(heads.transpose(1, 2).flatten(2)), h)
        return functional.feed_forward(tokens, up, None, down, None, dropout=self.rate)


OPS = (
    *("attention", "batch_norm", "decompose", "depthwise_conv1d", "dropout", "feed_forward"),
    *("layer_norm", "linear", "conv1d", "softmax_gate"),
)
KERNELS = {f"{op}_{direction}" for op in OPS for direction in ("forward", "backward")}


def outcome(model, x, call=None):
    torch.manual_seed(1)
    x = x.detach().requires_grad_()
    y = (model if call is None else call)(x)
    return y, torch.autograd.grad(y.square().sum(), [x, *model.parameters()])


def test_one_compiled_graph_launches_every_kernel_at_any_batch_size(widest):
    model = Forecaster(rate=0.2)
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True, dynamic=True)
    for batch, stance in ((7, "default"), (13, "fail_on_recompile")):
        x = torch.randn(batch, 12, 4)
        expected = outcome(model, x)
        widest.launches.clear()
        with torch.compiler.set_stance(stance), functorch_config.patch(enable_autograd_cache=False):
            assert_close(outcome(model, x, compiled), expected)
        assert set(widest.launches) >= KERNELS
    torch.compiler.reset()


def test_an_exported_graph_holds_standard_operators_and_any_batch_size():
    model, x = Forecaster(), torch.randn(5, 12, 4)
    batch = {0: torch.export.Dim("batch", min=2)}
    program = torch.export.export(model, (x[:3].clone(),), dynamic_shapes=(batch,))
    assert not [node for node in program.graph.nodes if "tsfast" in str(node.target)]
    assert_close(program.module()(x), model(x), rtol=1e-4, atol=1e-4)


def test_checkpointing_replays_the_masks(widest):
    model, x = Forecaster(rate=0.5), torch.randn(3, 12, 4)
    checkpointed = outcome(model, x, lambda x: checkpoint(model, x, use_reentrant=False))
    assert_close(checkpointed, outcome(model, x), rtol=0, atol=0)


def test_torch_func_and_batched_gradients():
    model, x = Forecaster(), torch.randn(2, 12, 4)
    with tsfast.use_backend("cpu"):
        batched = torch.autograd.functional.jacobian(model, x, vectorize=True)
    assert_close(torch.func.jacfwd(model)(x), batched, rtol=1e-3, atol=1e-4)


def test_flops_are_counted_as_for_the_stock_operators(widest):
    model, x = Forecaster(), torch.randn(3, 12, 4)
    with FlopCounterMode(display=False) as fused:
        model(x)
    with tsfast.use_backend("reference"), FlopCounterMode(display=False) as stock:
        model(x)
    assert fused.get_total_flops() == stock.get_total_flops() > 0


def test_other_devices_and_float64_take_the_stock_operators():
    model, x = Forecaster(rate=0.2), torch.randn(3, 12, 4)
    assert model.double()(x.double()).dtype == torch.float64
    assert model.float().to("meta")(x.to("meta")).shape == x.shape
