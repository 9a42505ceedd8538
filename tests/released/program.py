"""A user's program, written against `accelerate` at commit 9f8c9eb. It never changes."""

import copy
import pickle

import torch
from torch import nn

import tsfast
from tsfast.adapters import Adapter


class Standardise(nn.Module):
    def forward(self, x):
        variance, mean = torch.var_mean(x, 1, correction=0, keepdim=True)
        return (x - mean) / torch.sqrt(variance + 1e-3)


class StandardiseAdapter(Adapter):
    served = 0

    def matches(self, module):
        return isinstance(module, Standardise)

    def probes(self, module):
        return [(torch.randn(2, 24, 3),), (1e-2 * torch.randn(4, 9, 1),)]

    def forward(self, module, x):
        if x.ndim != 3:
            return NotImplemented
        StandardiseAdapter.served += 1
        return tsfast.functional.revin_norm(x, eps=1e-3, detach_stats=False)[0]


def forecaster():
    perceptron = nn.Sequential(nn.Linear(8, 16), nn.GELU(), nn.Dropout(0.2), nn.Linear(16, 8))
    return nn.Sequential(Standardise(), nn.Conv1d(24, 24, 3, padding=1, groups=24), perceptron)


def statuses(model):
    return {entry.path: entry.status for entry in tsfast.explain(model)}


def main():
    stock, x = forecaster().eval(), torch.randn(4, 24, 8)
    model = copy.deepcopy(stock)
    assert tsfast.register_adapter(StandardiseAdapter) is StandardiseAdapter
    try:
        assert statuses(model)["0"] == statuses(model)["1"] == "fusable"
        assert tsfast.accelerate(model) is model
    finally:
        tsfast.unregister_adapter(StandardiseAdapter)

    report = tsfast.explain(model)
    assert len(report) == len(report.entries) >= 3
    assert report.timing is None and report.unfused_dropout == ("2.2",)
    first, second, *_ = report
    assert (first.path, first.layer, first.status, first.edit) == ("0", "Standardise", "fused", "")
    assert (second.path, second.layer, second.status) == ("1", "Conv1d", "fused")
    assert "StandardiseAdapter" in first.reason and first.reason in str(report)

    for twin in (model, pickle.loads(pickle.dumps(model))):
        before = StandardiseAdapter.served
        torch.testing.assert_close(twin(x), stock(x))
        assert StandardiseAdapter.served == before + 1
    assert not tsfast.explain(tsfast.accelerate(model, fuse_dropout=True)).unfused_dropout

    timing = tsfast.explain(copy.deepcopy(stock).train(), x).timing
    assert timing.training and min(timing.before, timing.after, timing.with_fused_dropout) > 0
    assert all(isinstance(name, str) and seconds >= 0 for name, seconds in timing.layers)

    assert tsfast.restore(model) is model
    assert list(map(type, model.modules())) == list(map(type, stock.modules()))
    assert type(model[0]) is Standardise and "fused" not in statuses(model).values()
    assert b"tsfast" not in pickle.dumps(model)
    assert torch.equal(model(x), stock(x))
