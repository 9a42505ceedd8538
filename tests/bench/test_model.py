"""A user's whole model."""

import copy
import dataclasses

import pytest
import torch
from torch import nn

import tsfast

QUICK = {"compile": False, "seconds": 0, "progress": False, "backend": "cpu"}


def network(dropout=0.0):
    head = nn.Sequential(nn.Linear(24, 16), nn.GELU(), nn.Dropout(dropout), nn.Linear(16, 6))
    return nn.Sequential(nn.BatchNorm1d(3), head)


X = torch.randn(32, 3, 24)


@pytest.fixture
def graphs(monkeypatch):
    """Stands in for Inductor, which takes seconds. Each back end's graphs are counted."""
    genuine, counts = torch.compile, {}

    def compile(model, backend="inductor", **options):
        def count(graph, _):
            counts[backend] = counts.get(backend, 0) + 1
            return graph

        return genuine(model, backend=count, **options)

    versions = tsfast.bench.user.model._VERSIONS
    for name in ("compile", "both"):
        monkeypatch.setitem(versions, name, lambda m, k=versions[name].keywords: compile(m, **k))
    return counts


def test_four_versions_are_checked_and_measured(graphs):
    model = network(0.2)
    before = copy.deepcopy(model.state_dict())
    report = tsfast.benchmark(model, X, **QUICK | {"compile": True})
    passes = report.results[0]["passes"]
    assert graphs == {"inductor": 2, "tsfast": 2} and list(passes) == ["inference", "training"]
    for found in passes.values():
        for figure in ("ms", "first_call_seconds", "peak_bytes"):
            assert all(found[figure][n] > 0 for n in ("eager", "compile", "accelerate", "both"))
        assert "feed_forward on the cpu back end" in found["explain"]
    assert all(error < 1e-5 for error in passes["inference"]["error"].values())
    errors = passes["training"]["error"]
    assert errors["accelerate"] < 1e-5 and errors["compile"] is None and "random" in str(report)
    # The norm's result, and the hidden layer before and after GELU.
    assert passes["inference"]["peak_bytes"]["eager"] == 4 * 32 * 3 * (24 + 16 + 16)
    torch.testing.assert_close(model.state_dict(), before)
    assert model.training and type(model) is nn.Sequential and model[0].weight.grad is None


def test_the_real_compilers():
    report = tsfast.benchmark(network(), X, mode="eval", **QUICK | {"compile": True})
    errors = report.results[0]["passes"]["inference"]["error"]
    assert len(errors) == 4 and max(errors.values()) < 1e-5


@dataclasses.dataclass
class Output:
    forecast: torch.Tensor
    extra: dict


class Keywords(nn.Module):
    def __init__(self):
        super().__init__()
        self.network, self.unused = network(), nn.Linear(1, 1)

    def forward(self, batch, scale=1):
        y = self.network(batch["x"]) * scale
        return Output(y, {"best": y.argmax(), "none": None, "spectrum": torch.fft.rfft(y.float())})


@pytest.mark.parametrize("example", [({"x": X},), {"batch": {"x": X}, "scale": 2}])
def test_nested_arguments_and_results(example):
    report = tsfast.benchmark(lambda: (Keywords(), example), dtype="bfloat16", **QUICK)
    assert "Keywords on [32,3,24] bfloat16" in str(report)


def test_the_eager_version_of_an_accelerated_model_is_stock(spoil):
    spoil(
        "feed_forward_forward",
        lambda *args: [a.mul_(1.01) for a in args[-3:] if torch.is_tensor(a)],
    )
    with pytest.raises(ValueError, match=r"accelerate differs from eager PyTorch in output 0"):
        tsfast.benchmark(tsfast.accelerate(network()), X, **QUICK)


def test_a_frozen_model_is_timed_in_inference():
    model = network().requires_grad_(False)
    assert list(tsfast.benchmark(model, X, **QUICK).results[0]["passes"]) == ["inference"]
    with pytest.raises(ValueError, match="--mode eval"):
        tsfast.benchmark(model, X, mode="train", **QUICK)


@pytest.mark.parametrize(
    ("subject", "example", "settings", "words"),
    [
        (
            network,
            None,
            {},
            r"network\(\) returned Sequential: it must return \(model, example_args",
        ),
        (lambda: 1 / 0, None, {}, r"ZeroDivisionError \(.*test_model.py, line"),
        (network(), None, {}, "example_args holds no tensor"),
        (network(), X[..., :5], {}, "call on example_args raised RuntimeError.*shapes cannot be"),
        (Keywords(), {"x": X}, {}, "put a dict in a tuple"),
        (torch.sin, X, {}, "wrap sin in one"),
        (network(), X * torch.nan, {}, "gives NaN in output 0"),
        (network(), X, {"shape": (1, 2, 3)}, "--shape is for the cases"),
    ],
)
def test_a_mistake_is_named(subject, example, settings, words):
    with pytest.raises(ValueError, match=words):
        tsfast.benchmark(subject, example, **QUICK, **settings)
