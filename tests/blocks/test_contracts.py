"""`torch.ops.tsfast.*`, called directly: they obey torch.library's rules and trust no caller."""

import dataclasses
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

from tests.support.backends import PRIMITIVES
from tests.support.compare import Trial
from tsfast.ops.core import call_cache, registry
from tsfast.ops.core.registry import Primitive

from .cases import TYPICAL

NAMES = [name for name in registry.PRIMITIVES if name not in (*PRIMITIVES, "patch_mixer_output")]
each_primitive = pytest.mark.parametrize("name", NAMES)
SOURCES = {case.op: case for case in TYPICAL.values()} | {"dropout": TYPICAL["gelu_dropout_add"]}


def genuine_call(name, backend, **changes):
    """The operator, and by name the arguments that the functional form gave it."""
    case = dataclasses.replace(SOURCES[name.rpartition("_")[0]], **changes)
    call_cache.clear()
    with mock.patch.object(Primitive, "plan", autospec=True, side_effect=Primitive.plan) as spy:
        Trial(case, backend).run()
    values = next(call.args[1] for call in spy.call_args_list if call.args[0].name == name)
    operator = getattr(torch.ops.tsfast, name).default
    return operator, {
        argument.name: value.detach() if torch.is_tensor(value) else value
        for argument, value in zip(operator._schema.arguments, values, strict=True)
    }


def tensors(arguments):
    return [(key, value) for key, value in arguments.items() if torch.is_tensor(value)]


@each_primitive
def test_opcheck(widest, name):
    operator, arguments = genuine_call(name, widest, layout="transposed")
    for key, value in tensors(arguments):
        learns = name.endswith("forward") and key not in ("mean", "variance", "seed")
        value.requires_grad_(learns)
    checks = "test_schema", "test_autograd_registration", "test_faketensor"
    results = torch.library.opcheck(operator, tuple(arguments.values()), test_utils=checks)
    assert set(results.values()) == {"SUCCESS"}


@each_primitive
def test_a_malformed_tensor_never_reaches_a_kernel(widest, name):
    operator, arguments = genuine_call(name, widest)
    for key, value in tensors(arguments):
        faults = [value.to(torch.int16), value.double(), value[None, None]]
        faults += [value.to("meta")] * (len(tensors(arguments)) > 1)  # Alone, it makes a meta call.
        for wrong in faults + [value.narrow(dim, 0, 0) for dim in range(value.dim())]:
            with widest.no_launch(), pytest.raises((TypeError, ValueError)):
                operator(*(arguments | {key: wrong}).values())
                pytest.fail(f"{key} was accepted as {wrong.dtype} {wrong.shape} on {wrong.device}")


# The sizes that no other argument has to agree with.
FREE_SIZES = {
    "batch_norm_forward": [("x", 0), ("x", 2)],
    "depthwise_conv1d_forward": [("x", 0), ("x", 2), ("weight", 2)],
    "depthwise_conv1d_backward": [("x", 2), ("weight", 2)],  # The stride leaves some slack.
    "pointwise_conv1d_forward": [("x", 0), ("x", 2)],
    "decompose_forward": [("x", 0), ("x", 1), ("x", 2)],
    "attention_forward": [("value", 3)],
    "layer_norm_forward": [("x", 0), ("x", 1)],
    "linear_forward": [("x", 0), ("x", 1)],
    "feed_forward_forward": [("x", 0), ("x", 1)],
}


@each_primitive
def test_a_tensor_that_is_too_small_never_reaches_a_kernel(widest, name):
    operator, arguments = genuine_call(name, widest)
    for key, value in tensors(arguments):
        for dim, size in enumerate(value.shape):
            if (key, dim) not in FREE_SIZES.get(name, ()):
                smaller = value.narrow(dim, 0, size - 1).contiguous()
                with widest.no_launch(), pytest.raises(ValueError, match="must"):
                    operator(*(arguments | {key: smaller}).values())
                    pytest.fail(f"{key} was accepted, one short along {dim}")


@each_primitive
def test_a_tensor_with_one_element_behind_it_is_refused_or_read_by_its_strides(widest, name):
    operator, arguments = genuine_call(name, widest)
    for key, value in tensors(arguments):
        repeated = value.new_ones(()).expand(value.shape)
        try:
            got = operator(*(arguments | {key: repeated}).values())
        except ValueError as error:
            assert f"{key.rstrip('12')} must be contiguous" in str(error)
        else:
            assert_close(got, operator(*(arguments | {key: repeated.contiguous()}).values()))


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("dropout_forward", {"rate": float("nan")}),
        ("dropout_forward", {"seed": None}),
        ("dropout_forward", {"activation": 3}),
        ("dropout_backward", {"x": None}),
        ("dropout_backward", {"dtype": torch.int8}),
        ("dropout_forward", {"order": (0, 1, 1)}),
        ("layer_norm_forward", {"width": 0}),
        ("softmax_gate_backward", {"width": 8}),
        ("batch_norm_forward", {"dim": 3}),
        ("batch_norm_forward", {"variance": None}),
        ("batch_norm_backward", {"dim": -1}),
        ("depthwise_conv1d_forward", {"stride": 0}),
        ("depthwise_conv1d_forward", {"stride": 2**62}),
        ("depthwise_conv1d_forward", {"dilation": 50}),
        ("depthwise_conv1d_backward", {"left": -1}),
        ("decompose_forward", {"window": -1}),
        ("decompose_backward", {"window": 2**62}),
        ("attention_forward", {"dtype": torch.bool}),
        ("linear_forward", {"backend": "reference"}),
    ],
    ids=str,
)
def test_a_bad_setting_never_reaches_a_kernel(widest, name, changes):
    operator, arguments = genuine_call(name, widest)
    with widest.no_launch(), pytest.raises(ValueError):
        operator(*(arguments | changes).values())
