"""Each mistake gets an error that names it, the same on every back end, before any kernel runs."""

import math

import pytest
import torch

from tests.support.cases import PUBLIC
from tests.support.inputs import Source
from tsfast import PatchEmbed, PatchMixerLayer, RevIN, SelectiveLoss, functional
from tsfast.functional import BatchNormState, masked_mse, selective_mse

z = torch.zeros


def denorm(y, **options):
    """After `norm` on `[2, 8, 7]`."""
    layer = RevIN(7)
    layer.mean, layer.stdev = z(2, 1, 7), torch.ones(2, 1, 7)
    return layer(y, "denorm", **options)


def select(*arguments, **options):
    return SelectiveLoss(9, 3, **options)(z(2, 4, 3), z(2, 4, 3), *arguments)


MISTAKES = [
    (ValueError, "1 variables.*7.*channels", lambda: denorm(z(2, 4, 1))),
    (ValueError, "batch of 3.*batch of 2", lambda: denorm(z(3, 4, 7))),
    (ValueError, "1 variables.*2.*channels", lambda: denorm(z(2, 4, 1), channels=[0, 1])),
    (IndexError, "channels holds 7", lambda: denorm(z(2, 4, 1), channels=[7])),
    (TypeError, "channels must be integer", lambda: denorm(z(2, 4, 1), channels=[0.5])),
    (RuntimeError, "'denorm'.*'norm' first", lambda: RevIN(7)(z(2, 8, 7), "denorm")),
    (ValueError, "num_features=7.*4 variables", lambda: RevIN(7)(z(2, 8, 4), "norm")),
    (ValueError, "mode must be", lambda: RevIN(7)(z(2, 8, 7), "normalise")),
    (ValueError, "unsqueeze", lambda: RevIN(7)(z(8, 7), "norm")),
    (ValueError, "no time steps", lambda: RevIN(7)(z(2, 0, 7), "norm")),
    (ValueError, r"mask has shape \[2, 8\]", lambda: RevIN(7)(z(2, 8, 7), "norm", z(2, 8))),
    (TypeError, "must be a tensor", lambda: RevIN(1)([[[1.0]]], "norm")),
    (TypeError, "floating point", lambda: RevIN(7)(z(2, 8, 7).long(), "norm")),
    (ValueError, "is on meta.*input is on", lambda: RevIN(7).to("meta")(z(2, 8, 7), "norm")),
    (ValueError, "eps", lambda: RevIN(7, eps=-1.0)),
    (ValueError, "5 steps.*patch of 16", lambda: PatchEmbed(16, 8, 4)(z(2, 5, 3))),
    (ValueError, "15 steps.*patch of 16", lambda: PatchEmbed(16, 8, 4, "none")(z(2, 15, 3))),
    (ValueError, r"position.*\[3, 4\].*\[4, 4\]", lambda: PatchEmbed(4, 2, 4)(z(2, 8, 3), z(3, 4))),
    (ValueError, "revin=", lambda: PatchEmbed(4, 2, 4)(z(2, 8, 3), mask=z(2, 8, 3))),
    (ValueError, "num_features=7", lambda: PatchEmbed(4, 2, 4)(z(2, 8, 3), revin=RevIN(7))),
    (ValueError, "padding", lambda: PatchEmbed(4, 2, 4, padding=(1, -1))),
    (ValueError, "stride", lambda: functional.patch_embed(z(2, 8, 3), z(4, 4), stride=0)),
    (ValueError, "dropout", lambda: PatchEmbed(4, 2, 4, dropout=1.5)),
    (ValueError, r"\[3, 1, 8\].*\[2, 4, 9\]", lambda: PatchMixerLayer(3)(z(2, 4, 9))),
    (ValueError, "rows, channels, width", lambda: PatchMixerLayer(3)(z(3, 9))),
    (ValueError, "Only the rows", lambda: PatchMixerLayer(3)(z(2, 3, 0))),
    (ValueError, r"target has shape \[2, 4, 1\]", lambda: masked_mse(z(2, 4, 3), z(2, 4, 1))),
    (ValueError, "needs an estimate", lambda: select([0, 1], anomaly_ratio=0.3)),
    (ValueError, "start is needed", lambda: select(uncertainty_ratio=0.3)),
    (ValueError, "each of 2 windows", lambda: select([0], uncertainty_ratio=0.3)),
    (TypeError, "start must hold integers", lambda: select([0.0, 1.0], uncertainty_ratio=0.3)),
    (ValueError, "anomaly_ratio", lambda: select(anomaly_ratio=1.0)),
    (ValueError, "residual", lambda: select(residual="squared")),
    (ValueError, "not fit", lambda: selective_mse(z(1, 4, 3), z(1, 4, 3), [0], moments=z(3, 2, 3))),
]


def test_common_mistakes(backend, subtests):
    for error, message, mistake in MISTAKES:
        with (
            subtests.test(message),
            backend.device,
            backend.no_launch(),
            pytest.raises(error, match=message),
        ):
            mistake()


@pytest.mark.parametrize("case", PUBLIC.values(), ids=PUBLIC)
def test_each_tensor_is_checked(backend, case):
    inputs = case.inputs(Source(0, backend.device))
    for name, tensor in inputs.items():
        if tensor is None or name == "start":
            continue
        spoiled = [tensor.to("meta"), tensor[None]]
        if tensor.is_floating_point():
            spoiled += tensor.long(), tensor.cfloat()
        for wrong in spoiled if name != "x" else spoiled[2:]:
            with backend.no_launch(), pytest.raises((TypeError, ValueError)):
                case.tsfast(**inputs | {name: wrong})


@pytest.mark.parametrize("offset", [0, 1], ids=["whole", "view"])
def test_a_storage_that_was_freed(fused, offset):
    """Sharded training frees a parameter's storage and keeps the tensor."""
    weight = fused.randn(4)[offset : offset + 3]
    weight.untyped_storage().resize_(0)
    with fused.no_launch(), pytest.raises(ValueError, match="storage was freed"):
        functional.revin_norm(fused.randn(2, 8, 3), weight)


def test_a_lazily_negated_view_is_read_with_its_sign(backend):
    x = backend.randn(2, 8, 3, dtype=torch.cfloat).conj().imag
    assert x.is_neg()
    assert torch.equal(functional.revin_norm(x)[0], functional.revin_norm(x.resolve_neg())[0])


X = torch.randn(2, 6, 9)
HEADS = torch.randn(2, 3, 5, 4)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: functional.dropout(X, 1.5), "between 0 and 1"),
        (lambda: functional.dropout(X.long()), "floating point"),
        (lambda: functional.dropout(X, activation="tanh"), "'gelu', 'relu' or None"),
        (lambda: functional.dropout(X, residual=X[0]), r"residual has shape \[6, 9\]"),
        (lambda: functional.batch_norm(X, BatchNormState(), 3), "dim=3"),
        (lambda: functional.batch_norm(X, torch.nn.BatchNorm1d(6)), "BatchNormState"),
        (lambda: functional.batch_norm(X, BatchNormState(torch.randn(9))), r"needs \[6\]"),
        (lambda: functional.batch_norm(X[:1, :, 0], BatchNormState()), "more than 1 value"),
        (lambda: functional.batch_norm(X[:, :0], BatchNormState()), "more than 1 value"),
        (lambda: functional.depthwise_conv1d(X, torch.randn(12, 1, 3)), r"needs \[6, 1, 3\]"),
        (lambda: functional.depthwise_conv1d(X, torch.randn(6, 1, 10)), "more padding"),
        (
            lambda: functional.depthwise_conv1d(X, torch.randn(6, 1, 3), padding="same"),
            "padding must",
        ),
        (lambda: functional.depthwise_conv1d(X, torch.randn(6, 1, 3), stride=0), "at least 1"),
        (lambda: functional.pointwise_conv1d(X, torch.randn(8, 2, 1), groups=3), "must divide"),
        (lambda: functional.decompose(X[0], 3), "batch, length, variables"),
        (lambda: functional.decompose(X, 0), "at least 1"),
        (lambda: functional.decompose_exponential(X, math.nan), "between 0 and 1"),
        (lambda: functional.attention(HEADS, HEADS.mT, HEADS), "key has shape"),
        (lambda: functional.attention(HEADS, HEADS.half(), HEADS), "one dtype"),
        (lambda: functional.attention(HEADS, HEADS, HEADS, scale=X), r"float\(scale\)"),
        (lambda: functional.linear(X, torch.randn(4, 9, device="meta")), "move one of them"),
        (
            lambda: functional.feed_forward(X, torch.randn(4, 9), None, torch.randn(9, 5), None),
            "weight2",
        ),
    ],
)
def test_bad_arguments_get_a_clear_error(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
