"""`torch.ops.tsfast.*`, called directly: they obey torch.library's rules and trust no caller."""

import dataclasses
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

from tests.blocks.test_contracts import NAMES as BLOCKS
from tests.support.backends import PRIMITIVES
from tests.support.compare import Trial
from tests.support.typical import TYPICAL
from tsfast import BackendError
from tsfast.backends.reference import patch_embed as reference
from tsfast.ops.core import call_cache
from tsfast.ops.core.registry import Primitive

each_primitive = pytest.mark.parametrize("name", PRIMITIVES)
SOURCES = {
    "revin_norm": TYPICAL["norm"],
    "revin_denorm_detached": dataclasses.replace(TYPICAL["denorm"], gradients="first"),
    "revin_denorm": TYPICAL["denorm"],
    "patch_embed": dataclasses.replace(TYPICAL["norm_embed"], has_position=True),
    "patch_mixer": dataclasses.replace(TYPICAL["mixer"], norms=("eval", "train")),
    "running_stats": dataclasses.replace(TYPICAL["mixer"], norms=("eval", "train")),
    "selective_moments": TYPICAL["moments"],
    "selective_forward": TYPICAL["mse"],
    "selective_backward": TYPICAL["mse"],
    "selective": TYPICAL["selective"],
}


def genuine_call(name, backend, **changes):
    """The operator, and by name the arguments that the functional form gave it."""
    if name == "selective_flag":  # Only the layer calls it.
        seen, bad_start = (torch.tensor(flag, device=backend.device) for flag in (False, True))
        arguments = {"seen": seen, "bad_start": bad_start, "backend": backend.name}
        torch.ops.tsfast.selective_flag(*arguments.values())
        return torch.ops.tsfast.selective_flag.default, arguments
    case = next(case for prefix, case in SOURCES.items() if name.startswith(prefix))
    call_cache.clear()
    with mock.patch.object(Primitive, "plan", autospec=True, side_effect=Primitive.plan) as spy:
        Trial(dataclasses.replace(case, **changes), backend).run()
    values = next(call.args[1] for call in spy.call_args_list if call.args[0].name == name)
    values = [value.detach() if torch.is_tensor(value) else value for value in values]
    operator = getattr(torch.ops.tsfast, name).default
    names = [argument.name for argument in operator._schema.arguments]
    return operator, dict(zip(names, values, strict=True))


def test_every_registered_op_is_covered():
    registered = [name for name in torch._C._dispatch_get_all_op_names() if "tsfast::" in name]
    covered = *PRIMITIVES, *BLOCKS, "patch_mixer_output"  # The last has a file of its own.
    assert sorted(registered) == sorted(f"tsfast::{name}" for name in covered)


@each_primitive
def test_opcheck(fused, name):
    operator, arguments = genuine_call(name, fused, layout="transposed", shape=(2, 5, 3))
    constants = "estimate", "frozen1", "frozen2", *["target"] * (name == "selective_loss_forward")
    for key, value in arguments.items():
        if torch.is_tensor(value) and value.is_floating_point():
            learns = name.endswith("forward") and key not in constants
            arguments[key] = value.nan_to_num().requires_grad_(learns)
    checks = ["test_schema", "test_autograd_registration", "test_faketensor"]
    if not fused.simulated:  # Tracing is the same for every back end.
        checks.append("test_aot_dispatch_dynamic")
    results = torch.library.opcheck(operator, tuple(arguments.values()), test_utils=checks)
    assert set(results.values()) == {"SUCCESS"}


def spoiled(tensor):
    yield "dtype", tensor.to(torch.int16)
    yield "float64", tensor.double()
    yield "rank", tensor[None]
    yield "device", tensor.to("meta")
    for dim in range(tensor.dim()):
        yield f"empty along {dim}", tensor.narrow(dim, 0, 0)


@each_primitive
def test_a_malformed_tensor_never_reaches_a_kernel(fused, name):
    operator, arguments = genuine_call(name, fused)
    for key, value in arguments.items():
        for fault, wrong in spoiled(value) if torch.is_tensor(value) else ():
            with fused.no_launch(), pytest.raises((TypeError, ValueError)):
                operator(*(arguments | {key: wrong}).values())
                pytest.fail(f"{key} was accepted with a wrong {fault}")


# The sizes that no other argument has to agree with.
FREE_SIZES = {
    "revin_denorm_forward": [("y", 1)],
    "patch_embed_forward": [("weight", 1)],
    "patch_embed_backward": [("weight", 1), ("dtokens", 2)],
    "patch_mixer_forward": [("x", 0), ("x", 2), ("depthwise_weight", 2)],
    "patch_mixer_backward": [("depthwise_weight", 2)],
    "selective_loss_forward": [("uncertain", 0)],
    "selective_loss_backward": [("error", dim) for dim in range(3)],
    "selective_moments": [("moments", 1)],
}


@each_primitive
def test_a_tensor_that_is_too_small_never_reaches_a_kernel(fused, name):
    operator, arguments = genuine_call(name, fused)
    for key, value in arguments.items():
        for dim, size in enumerate(value.shape if torch.is_tensor(value) else ()):
            if (key, dim) in FREE_SIZES.get(name, ()):
                continue
            smaller = value.narrow(dim, 0, size - 1).contiguous()
            with fused.no_launch(), pytest.raises(ValueError, match=r"must have"):
                operator(*(arguments | {key: smaller}).values())
                pytest.fail(f"{key} was accepted, one short along {dim}")


@each_primitive
def test_a_tensor_with_one_element_behind_it_is_refused_or_read_by_its_strides(fused, name):
    operator, arguments = genuine_call(name, fused, shape=(2, 5, 3))
    for key, value in arguments.items():
        if not torch.is_tensor(value) or value.numel() == 1:
            continue
        repeated = value.new_ones(()).expand(value.shape)
        try:
            got = operator(*(arguments | {key: repeated}).values())
        except ValueError as error:
            assert f"{key} must be contiguous" in str(error)
        else:
            want = operator(*(arguments | {key: repeated.contiguous()}).values())
            assert_close(got, want, equal_nan=True, rtol=1e-4, atol=1e-3, msg=f"{key}: {{}}".format)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("patch_embed_forward", {"stride": 0}),
        ("patch_embed_forward", {"patches": -1}),
        ("patch_embed_forward", {"first": -(2**63)}),
        ("patch_embed_forward", {"stride": 2**62}),
        ("patch_embed_forward", {"rate": float("nan")}),
        ("patch_embed_forward", {"dtype": torch.int8}),
        ("patch_embed_forward", {"normalize": False}),
        ("patch_embed_backward", {"stride": -2}),
        ("patch_embed_backward", {"first": 2**31}),
        ("patch_embed_backward", {"stdev": None}),
        ("patch_embed_backward", {"center": None}),
        ("revin_denorm_forward", {"dtype": torch.bool}),
        ("selective_forward", {"anomaly_ratio": 2**32}),
        ("selective_forward", {"anomaly_ratio": -1}),
        ("selective_loss_forward", {"start": None}),
        ("selective_loss_forward", {"num_steps": -(2**63)}),
        ("selective_loss_backward", {"dtype": torch.bool}),
        ("selective_backward", {"backend": "reference"}),
    ],
    ids=str,
)
def test_a_bad_setting_never_reaches_a_kernel(fused, name, changes):
    operator, arguments = genuine_call(name, fused, shape=(1, 4, 1))
    with fused.no_launch(), pytest.raises((ValueError, RuntimeError)) as caught:
        operator(*(arguments | changes).values())
    assert not isinstance(caught.value, BackendError)


@pytest.mark.parametrize("first", [-1000, 1000])
def test_patches_far_outside_the_series_repeat_its_ends(fused, first):
    x, weight = fused.randn(2, 5, 3, requires_grad=True), fused.randn(4, 3)
    absent, settings = (
        (None,) * 4,
        (2, first, 3, 0.0, 0.0, False, False, False, x.dtype, fused.name),
    )
    got = torch.ops.tsfast.patch_embed_forward(x, None, None, weight, *absent, *settings)[0]
    want = reference.patch_embed(x, weight, None, None, 2, first, 3)
    assert_close(got, want)
    assert_close(torch.autograd.grad(got.sum(), x), torch.autograd.grad(want.sum(), x))


@pytest.mark.parametrize("steps", [8, 2], ids=["some fit", "none fits"])
def test_a_window_outside_the_table_touches_nothing(fused, steps):
    start = torch.tensor([-1, 5, 4, 2**63 - 1, -(2**63), 2**32], device=fused.device)
    inside = (start == 4) & (steps == 8)
    prediction, target = fused.randn(2, len(start), 4, 3)
    uncertain = torch.ones(steps, 3, dtype=torch.bool, device=fused.device)
    selection = None, None, start, uncertain, 0, fused.name
    keep = torch.ops.tsfast.selective_forward(prediction, target, *selection)[2]
    assert torch.equal(keep, ~inside[:, None, None].expand(keep.shape))
    moments = prediction.new_zeros(3, steps, 3)
    torch.ops.tsfast.selective_moments(moments, prediction, target, None, start, False, fused.name)
    assert moments[0].sum() == 12 * inside.sum()
    assert not moments[:, :4].any()
