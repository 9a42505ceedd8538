"""A repeated call skips its checks. It must still notice all that has changed since the first."""

import dataclasses
from unittest import mock

import pytest
import torch
from torch.nn.utils import prune
from torch.utils._python_dispatch import TorchDispatchMode

import tsfast
from tests.support.cases import each_case
from tests.support.cases.patch_embed import Embed, NormEmbed
from tests.support.cases.revin import Norm
from tests.support.compare import Trial, check, same_bits
from tsfast import backends, functional
from tsfast.backends import signatures
from tsfast.ops.core import call_cache
from tsfast.ops.core.plan import Plan


@pytest.fixture(params=["native", "python"])
def signature(request):
    return backends.signature if request.param == "native" else signatures.in_python


@pytest.fixture
def choices():
    """Counts the calls that went the long way."""
    with mock.patch.object(backends, "worth_running", wraps=backends.worth_running) as spy:
        yield spy


@pytest.fixture
def x(cpu):
    """An input that `revin_norm` has recorded."""
    series = torch.randn(2, 9, 3)
    functional.revin_norm(series)
    return series


@each_case
def test_a_repeat_is_short_and_gives_the_same_bits(cpu, case, choices):
    Trial(dataclasses.replace(case, seed=1), cpu).run()
    choices.reset_mock()
    repeated = Trial(case, cpu).run()
    assert not choices.called
    with mock.patch.object(backends, "signature", lambda arguments: None):
        checked = Trial(case, cpu).run()
    assert choices.called
    assert repeated.keys() == checked.keys()
    assert all(same_bits(repeated[name], checked[name]) for name in checked)


@pytest.mark.parametrize("kind", [Norm, Embed, NormEmbed])
def test_each_change_to_a_call_counts(cpu, kind):
    case = kind((2, 19, 3))
    changes = {"shape": (3, 19, 3), "dtype": torch.bfloat16, "layout": "transposed"}
    changes |= {"eps": 0.1, "subtract_last": True, "detach_stats": False, "has_affine": False}
    changes |= {"mask": "random", "stride": 3, "padding": (1, 2), "dropout": 0.5}
    changes |= {"gradients": "none"}
    for name, value in changes.items():
        if hasattr(case, name):
            for variant in (case, *[dataclasses.replace(case, **{name: value})] * 2):
                check(variant, cpu)


def test_dropout_draws_afresh(cpu):
    layer, series = tsfast.PatchEmbed(4, 2, 32, dropout=0.5), torch.randn(2, 9, 3)
    assert layer.eval()(series).all()
    first, second, third = (layer.train()(series) == 0 for _ in range(3))
    assert not torch.equal(first, second)
    assert not torch.equal(second, third)


def test_a_converted_argument_is_converted_again(cpu):
    series = torch.randn(2, 9, 3)
    plain = functional.revin_norm(series)[0]
    for gain in (2, 4):
        weight = torch.full((3,), gain, dtype=torch.float64)
        torch.testing.assert_close(functional.revin_norm(series, weight)[0], gain * plain)


def test_bad_arguments_still_raise(x):
    with pytest.raises(ValueError, match="eps"):
        functional.revin_norm(x, eps=-1e-5)
    with pytest.raises(tsfast.BackendError):
        functional.revin_norm(x.to("meta"))


def test_a_storage_that_has_shrunk(x):
    x.untyped_storage().resize_(8)
    with pytest.raises(ValueError, match="no memory"):
        functional.revin_norm(x)


def test_a_storage_that_shrinks_before_backward(x, cpu):
    y = functional.revin_norm(x.requires_grad_())[0]
    torch.autograd.grad(y.sum(), x, retain_graph=True)
    x.untyped_storage().resize_(8)
    with pytest.raises(ValueError, match="no memory"):
        y.sum().backward()


@each_case
def test_a_primitive_calls_no_kernel_twice(cpu, case):
    """Triton keeps one replay for each kernel of a plan."""
    launch, counts = Plan.launch, []

    def counted(plan, *args):
        before = cpu.launches.copy()
        outputs = launch(plan, *args)
        counts.extend((cpu.launches - before).values())
        return outputs

    call_cache.clear()
    with mock.patch.object(Plan, "launch", counted):
        Trial(case, cpu).run()
    call_cache.clear()  # The recordings hold `counted`.
    assert set(counts) == {1}


def test_a_lazily_negated_view(x):
    y = functional.revin_norm(x)[0]
    torch.testing.assert_close(functional.revin_norm(x._neg_view())[0], -y)


def test_another_back_end_and_torch_func(x, cpu):
    with tsfast.use_backend("auto"):
        y = functional.revin_norm(x)[0]
        with cpu.no_launch():
            scaled = torch.vmap(lambda gain: gain * functional.revin_norm(x)[0])(torch.ones(1))
    with tsfast.use_backend("reference"), cpu.no_launch():
        torch.testing.assert_close(functional.revin_norm(x)[0], y)
    torch.testing.assert_close(scaled[0], y)


def test_a_dispatch_mode_sees_the_operator(x):
    seen = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            seen.append(operator)
            return operator(*args, **kwargs or {})

    with Watch():
        functional.revin_norm(x)
    assert torch.ops.tsfast.revin_norm_forward.default in seen


def test_autocast_and_no_grad(cpu):
    layer, series = tsfast.PatchEmbed(4, 2, 8), torch.randn(2, 9, 3)
    with torch.no_grad():
        assert not layer(series).requires_grad
    assert layer(series).requires_grad
    with torch.autocast("cpu"):
        assert layer(series).dtype == torch.bfloat16
    assert layer(series).dtype == torch.float32


def test_a_pruned_weight(cpu):
    layer, series = tsfast.RevIN(3), torch.randn(2, 9, 3)
    gains = torch.tensor([1.0, 0.0, 1.0])
    y = layer(series, "norm")
    prune.custom_from_mask(layer, "affine_weight", gains)
    torch.testing.assert_close(layer(series, "norm"), y * gains)


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
def test_what_has_no_signature(signature):
    deep = ()
    for _ in range(10_000):
        deep = (deep,)
    nested = torch.nested.nested_tensor([torch.ones(2), torch.ones(3)])
    for value in (
        [0],
        deep,
        nested,
        torch.ones(2).to_sparse(),
        torch.ones(2)._neg_view(),
        object(),
    ):
        assert signature((value,)) is None


def test_a_tensor_in_two_places_does_not_stay_in_both(cpu):
    a, b = torch.randn(2, 2, 8, 4)
    assert functional.masked_mse(a, a) == 0
    torch.testing.assert_close(functional.masked_mse(a, b), (a - b).square().mean())


def test_a_start_on_the_host_is_checked_at_every_call(cpu):
    windows = torch.randn(1, 4, 2), torch.randn(1, 4, 2)
    for loss in (tsfast.SelectiveLoss(9, 2), tsfast.SelectiveLoss(9, 2, uncertainty_ratio=0.5)):
        for _ in range(2):
            loss(*windows, torch.tensor([5]))
        with pytest.raises(IndexError, match="from 0 to 5"):
            loss(*windows, torch.tensor([6]))


def test_running_statistics_that_no_kernel_takes_move_at_every_call(cpu):
    layer = tsfast.PatchMixerLayer(3)
    norm = layer.Resnet[2]
    norm.running_mean = norm.running_mean.repeat(2)[::2]
    for _ in range(3):
        layer(torch.randn(2, 3, 8))
    assert norm.num_batches_tracked == 3


def test_the_cache_is_bounded(cpu):
    with mock.patch.object(call_cache, "_MOST_ENTRIES", 4):
        for length in range(2, 12):
            functional.revin_norm(torch.randn(1, length, 2))
            assert 0 < len(call_cache.entries) <= 4


def test_signatures_tell_values_apart(signature):
    square = torch.ones(2, 2)
    values = [None, False, 0, 0.0, 1, True, "", "0", (), (0,), ((), 0), ((0,),), torch.float32]
    values += [square, square.T, square[:1], square.half(), square.clone().requires_grad_()]
    values += [torch.ones(5)[1:].view(2, 2)]
    found = {signature((value,)) for value in values}
    assert len(found - {None}) == len(values)
