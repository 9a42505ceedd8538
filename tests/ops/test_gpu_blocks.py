"""The blocks on Triton at their edges, and which calls a GPU gives to them."""

import copy
import dataclasses
from collections import defaultdict
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import tsfast
from tests.support.cases.attention import Attention
from tests.support.cases.batch_norm import BatchNorm
from tests.support.cases.decompose import Decompose
from tests.support.cases.depthwise_conv1d import Depthwise
from tests.support.compare import check
from tsfast import functional
from tsfast.backends import limits, triton_limits

EDGES = {
    "the most keys": Attention((1, 2, 17, 16), keys=128, value_features=16, rate=0.2),
    "one of all": Attention((1, 1, 1, 1), keys=1, value_features=1, has_previous=False),
    "51 taps": Depthwise((2, 2, 84), taps=51, padding=(25, 25), norm="train", activation="gelu"),
    "blocks of taps": Depthwise((2, 1, 48), taps=135, padding=(70, 67)),
    "a causal filter": Depthwise((35, 1, 20), taps=4, padding=(3, 0), has_bias=False),
    "more padding than taps": Depthwise((2, 2, 8), taps=2, padding=(9, 6)),
    "one output": Depthwise((2, 2, 24), taps=24, padding=(0, 0)),
    "a NaN by a row's end": Depthwise((1, 1, 18), taps=15, padding=(7, 7), values="nan"),
    "the widest window": Decompose((2, 70, 3), window=64),
    "a window beyond the series": Decompose((2, 5, 3), window=24, values="level"),
    "one step": Decompose((2, 1, 3), window=3),
    "time first": Decompose((2, 48, 3), layout="transposed", gradient_layout="transposed"),
    "no steps to a channel": BatchNorm((40, 5), activation="relu", has_affine=False),
    "channels first": BatchNorm((5, 3, 9), dim=0, values="level"),
}


@pytest.mark.parametrize("case", EDGES.values(), ids=EDGES)
def test_edges(triton, case):
    assert case.within_limits_of(triton) == case
    for seed in range(4 if case.values == "nan" else 1):
        check(dataclasses.replace(case, seed=seed), triton)


def test_a_relu_stops_an_infinite_gradient(triton):
    x = triton.randn(4, 2, 16, requires_grad=True)
    y = functional.batch_norm(x, functional.BatchNormState(), activation="relu")
    assert torch.autograd.grad(y.sqrt().sum(), x)[0].isfinite().all()


BEYOND = {
    "keys": lambda x: functional.attention(*[x.view(1, 1, -1, 2)] * 3)[0],
    "features": lambda x: functional.attention(*[x.view(1, 1, -1, 18)] * 3)[0],
    "window": lambda x: functional.decompose(x, 65).trend,
    "exponential": lambda x: functional.decompose_exponential(x, 0.3).trend,
    "stride": lambda x: functional.depthwise_conv1d(x, x[0, :, None, :3], stride=2),
    "dilation": lambda x: functional.depthwise_conv1d(x, x[0, :, None, :3], dilation=2),
    "rank": lambda x: functional.batch_norm(x[..., None], functional.BatchNormState()),
}


@pytest.mark.parametrize("call", BEYOND.values(), ids=BEYOND)
def test_a_call_beyond_a_kernel_takes_the_stock_operators(triton, call):
    x = triton.randn(3, 5, 18)
    with triton.no_launch():
        found = call(x)
    with tsfast.use_backend("reference"):
        assert_close(found, call(x))


def test_a_contract_refuses_a_call_beyond_its_kernel(triton):
    x, ops = triton.randn(3, 5, 18), torch.ops.tsfast
    weight, heads = triton.randn(5, 1, 3), x[None]
    calls = [
        (ops.attention_forward, heads, heads, heads, None, None, 1, 0, False, x.dtype),
        (ops.decompose_forward, x, 65, 0, False),
        (ops.decompose_backward, x, x, 0, 0.3),
        (ops.depthwise_conv1d_forward, x, weight, None, 2, 1, 0, 0, 0, x.dtype),
        (ops.depthwise_conv1d_forward, x, weight, None, 1, 1, 2**30, 0, 0, x.dtype),
        (ops.batch_norm_forward, heads, None, None, None, None, 1, 1e-5, 0, ()),
    ]
    for operator, *args in calls:
        with triton.no_launch(), pytest.raises(ValueError, match="Triton's kernel takes"):
            operator(*args, "triton")


class Blocks(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.norm = nn.Conv1d(6, 6, 7, padding=3, groups=6), nn.BatchNorm1d(6)

    def forward(self, x):
        padded = torch.cat([x[:, :1].repeat(1, 2, 1), x, x[:, -1:].repeat(1, 2, 1)], 1)
        x = x - F.avg_pool1d(padded.mT, 5, stride=1).mT
        x = F.gelu(self.norm(self.conv(x.mT))).unflatten(1, (2, 3)).mT
        scores = x @ x.mT * 0.5
        x = scores.softmax(-1) @ x
        return (x @ x.mT * 0.5 + scores).softmax(-1) @ x


def test_an_accelerated_model_takes_the_kernels(triton):
    stock, x = Blocks().to(triton.device), triton.randn(2, 19, 6, requires_grad=True)
    models = tsfast.accelerate(copy.deepcopy(stock)), stock
    outputs = [model(x) for model in models]
    assert_close(*outputs)
    assert_close(*[torch.autograd.grad(y.sin().sum(), x) for y in outputs], rtol=1e-4, atol=1e-5)
    assert_close(*[model.state_dict() for model in models])
    ops = "attention", "batch_norm", "decompose", "depthwise_conv1d"
    assert set(triton.launches) >= {f"{op}_{way}" for op in ops for way in ("forward", "backward")}


def on_a_gpu(*shape):
    return torch.empty(shape, device="meta")


ROWS, FILTERS, STATE = on_a_gpu(128, 448, 84), on_a_gpu(448, 1, 51), functional.BatchNormState()
PLAIN = {"previous": None, "need_scores": False}


@pytest.fixture
def choose(monkeypatch):
    monkeypatch.setattr(limits, "decide", lambda *_: ("triton", ""))
    monkeypatch.setattr(triton_limits, "_compiled_lengths", defaultdict(set))
    return lambda *arguments, **options: limits.worth_running(*arguments, **options)[0]


@pytest.mark.parametrize(
    ("op", "arguments", "options", "worth"),
    [
        ("attention", [on_a_gpu(896, 4, 42, 4)] * 3, PLAIN, True),
        ("attention", [on_a_gpu(2, 4, 42, 4)] * 3, PLAIN, False),
        ("attention", [on_a_gpu(896, 4, 42, 64)] * 3, PLAIN, False),
        ("attention", [on_a_gpu(896, 4, 90, 8)] * 3, PLAIN, False),
        ("attention", [on_a_gpu(896, 4, 90, 8)] * 3, PLAIN | {"need_scores": True}, True),
        ("depthwise_conv1d", [ROWS, on_a_gpu(448, 1, 84), None], {}, False),
        ("decompose", [on_a_gpu(1, 96, 7), 25], {}, False),
        ("depthwise_conv1d", [ROWS, FILTERS, None], {}, True),
        ("depthwise_conv1d", [on_a_gpu(128, 84, 448).mT, FILTERS, None], {}, False),
        ("batch_norm", [ROWS, STATE, 1], {"activation": "gelu"}, True),
        ("batch_norm", [ROWS, STATE, 1], {}, False),
        ("batch_norm", [ROWS, STATE, 2], {"activation": "gelu"}, False),
        ("decompose", [ROWS, 25], {}, True),
    ],
)
def test_which_calls_auto_fuses_off_the_cpu(choose, op, arguments, options, worth):
    assert choose(op, *arguments, **options) == ("triton" if worth else "reference")


def test_lengths_that_keep_changing_stop_costing_compilations(choose):
    for _ in range(2):
        found = [choose("decompose", on_a_gpu(128, length, 7), 25) for length in range(96, 116)]
        assert found == ["triton"] * 8 + ["reference"] * 12


def test_which_mask_is_drawn_does_not_depend_on_earlier_lengths(choose):
    heads = [[on_a_gpu(896, 4, length, 4)] * 3 for length in range(20, 40)]
    assert [choose("attention", *one, **PLAIN) for one in heads][-1] == "reference"
    assert {choose("attention", *one, dropout=0.1, **PLAIN) for one in heads} == {"triton"}


@pytest.mark.parametrize(("warp_size", "expected"), [(32, "reference"), (64, "triton")])
def test_on_a_radeon_only_kernels_without_products_run(choose, monkeypatch, warp_size, expected):
    gpu = SimpleNamespace(warp_size=warp_size)
    monkeypatch.setattr(torch.version, "hip", "7.0")
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: gpu)
    assert choose("patch_mixer", ROWS) == choose("patch_embed", ROWS) == expected
    assert choose("revin_norm", ROWS) == "triton"
