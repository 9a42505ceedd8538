import pickle

import pytest
import torch
from torch import nn

import tsfast
from tests.ecosystem.subjects import counting_launches

from .comparing import assert_same_step, statuses, twins
from .layers import Reversible, series


class Standardise(nn.Module):
    def forward(self, x):
        return nn.functional.instance_norm(x.mT.contiguous()).mT.contiguous()


class StandardiseAdapter(tsfast.Adapter):
    def matches(self, module):
        return isinstance(module, Standardise)

    def probes(self, module):
        return [(torch.randn(2, 9, 3),)]

    def forward(self, module, x):
        if x.shape[1] < 5:
            return NotImplemented
        return tsfast.functional.revin_norm(x, detach_stats=False)[0]


class WrongGradients(StandardiseAdapter):
    def forward(self, module, x):
        return tsfast.functional.revin_norm(x)[0]


class NoProbes(StandardiseAdapter):
    def probes(self, module):
        return []


class Crashing(StandardiseAdapter):
    def matches(self, module):
        return isinstance(module, Standardise) and module.missing


@pytest.fixture
def register():
    added = []
    yield lambda adapter: added.append(tsfast.register_adapter(adapter))
    for adapter in added:
        tsfast.unregister_adapter(adapter)


def test_a_registered_adapter_is_used_and_may_decline_a_call(register):
    assert statuses(Standardise()) == {}
    register(StandardiseAdapter)
    own, fused = twins(Standardise())
    assert_same_step(own, pickle.loads(pickle.dumps(fused)), series(), {"revin_norm"})
    assert_same_step(own, fused, series()[:, :4], ())


@pytest.mark.parametrize(
    ("adapter", "reason"), [(WrongGradients, "gradient"), (NoProbes, "none of its probes")]
)
def test_a_registered_adapter_must_pass_the_probe(register, adapter, reason):
    register(adapter)
    layer = tsfast.accelerate(Standardise())
    assert reason in str(tsfast.explain(layer))
    assert_same_step(Standardise(), layer, series(), ())


def test_the_next_adapter_is_tried_when_one_fails(register):
    register(StandardiseAdapter), register(WrongGradients)
    assert "StandardiseAdapter" in str(tsfast.explain(Standardise()))


def test_an_adapter_that_raises_leaves_the_whole_model_unchanged(register):
    register(Crashing)
    model = nn.ModuleList([Reversible(), Standardise()])
    with pytest.raises(AttributeError, match="missing"):
        tsfast.accelerate(model)
    assert type(model[0]) is Reversible


def test_a_layer_that_cannot_be_copied_is_left_with_a_plain_reason(register):
    register(StandardiseAdapter)
    layer = Standardise()
    layer.log = (line for line in ())
    (entry,) = tsfast.explain(tsfast.accelerate(layer))
    assert entry.reason == "it cannot be copied, so it could not be checked"


def test_an_adapter_serves_its_layer_inside_a_captured_model_until_the_class_is_patched(
    register, monkeypatch
):
    register(StandardiseAdapter)
    own, fused = twins(nn.Sequential(Standardise(), nn.GELU()))
    x = series()
    for expected in ({"revin_norm_forward", "dropout_forward"}, {"dropout_forward"}):
        with counting_launches() as launches:
            torch.testing.assert_close(fused(x), own(x))
        assert set(launches) == expected
        monkeypatch.setattr(Standardise, "forward", lambda self, x: -x)


def test_bad_registrations_are_refused():
    class Variadic(StandardiseAdapter):
        def forward(self, module, *args):
            return args

    with pytest.raises(TypeError, match="subclass of tsfast"):
        tsfast.register_adapter(StandardiseAdapter())
    with pytest.raises(TypeError, match="named positional parameter"):
        tsfast.register_adapter(Variadic)
    with pytest.raises(ValueError, match="not registered"):
        tsfast.unregister_adapter(Variadic)
