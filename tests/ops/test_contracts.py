"""`torch.ops.tsfast.*`, called directly: they obey torch.library's rules and trust no caller."""

import dataclasses
import re
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

from tests.support.cases import FREE_SIZES, TYPICAL
from tests.support.compare import Trial
from tsfast import BackendError
from tsfast.backends.reference import patch_embed as reference
from tsfast.ops.core import call_cache
from tsfast.ops.core.registry import Primitive

_EMBED = dataclasses.replace(TYPICAL["norm_embed"], has_position=True)
_MIXER = dataclasses.replace(TYPICAL["mixer"], norms=("eval", "train"))
# For each primitive, a case that calls it. The mixer's output has a file of its own.
SOURCES = {kernel: case for case in TYPICAL.values() for kernel in case.kernels} | {
    "dropout_forward": TYPICAL["gelu_dropout_add"],
    "dropout_backward": TYPICAL["gelu_dropout_add"],
    "patch_embed_forward": _EMBED,
    "patch_embed_backward": _EMBED,
    "patch_mixer_forward": _MIXER,
    "patch_mixer_backward": _MIXER,
    "running_stats_freeze": _MIXER,
    "running_stats_update": _MIXER,
    "selective_forward": TYPICAL["mse"],
    "selective_backward": TYPICAL["mse"],
    "selective_loss_forward": TYPICAL["selective"],
    "selective_loss_backward": TYPICAL["selective"],
    "selective_flag": TYPICAL["selective"],
}

each_primitive = pytest.mark.parametrize(("name", "case"), SOURCES.items(), ids=SOURCES)


def genuine_call(name, case, backend):
    """The operator, and by name the arguments that the functional form gave it."""
    if name == "selective_flag":  # Only the layer calls it.
        seen, bad_start = (torch.tensor(flag, device=backend.device) for flag in (False, True))
        arguments = {"seen": seen, "bad_start": bad_start, "backend": backend.name}
        torch.ops.tsfast.selective_flag(*arguments.values())
        return torch.ops.tsfast.selective_flag.default, arguments
    call_cache.clear()
    with mock.patch.object(Primitive, "plan", autospec=True, side_effect=Primitive.plan) as spy:
        Trial(case, backend).run()
    values = next(call.args[1] for call in spy.call_args_list if call.args[0].name == name)
    values = [value.detach() if torch.is_tensor(value) else value for value in values]
    operator = getattr(torch.ops.tsfast, name).default
    names = [argument.name for argument in operator._schema.arguments]
    return operator, dict(zip(names, values, strict=True))


def test_every_registered_op_is_covered():
    registered = [name for name in torch._C._dispatch_get_all_op_names() if "tsfast::" in name]
    covered = *SOURCES, "patch_mixer_output"
    assert sorted(registered) == sorted(f"tsfast::{name}" for name in covered)


@each_primitive
def test_opcheck(fused, name, case):
    case = dataclasses.replace(case.resized((2, 5, 3)), layout="transposed")
    operator, arguments = genuine_call(name, case, fused)
    constants = ["estimate", "frozen1", "frozen2", "mean", "variance"]
    if name == "selective_loss_forward":
        constants.append("target")
    for key, value in arguments.items():
        if torch.is_tensor(value) and value.is_floating_point():
            learns = name.endswith("forward") and key not in constants
            arguments[key] = value.nan_to_num().requires_grad_(learns)
    checks = ["test_schema", "test_autograd_registration", "test_faketensor"]
    if not fused.simulated:  # Tracing is the same for every back end.
        checks.append("test_aot_dispatch_dynamic")
    results = torch.library.opcheck(operator, tuple(arguments.values()), test_utils=checks)
    assert set(results.values()) == {"SUCCESS"}


def spoiled(tensor, takes_any_rank, is_alone):
    yield "dtype", tensor.to(torch.int16)
    yield "float64", tensor.double()
    yield "rank", tensor[None, None] if takes_any_rank else tensor[None]
    if not is_alone:  # Or it would make a meta call.
        yield "device", tensor.to("meta")
    for dim in range(tensor.dim()):
        yield f"empty along {dim}", tensor.narrow(dim, 0, 0)


@each_primitive
def test_a_malformed_tensor_never_reaches_a_kernel(fused, name, case):
    operator, arguments = genuine_call(name, case, fused)
    tensors = {key: value for key, value in arguments.items() if torch.is_tensor(value)}
    for key, value in tensors.items():
        takes_any_rank = (key, "rank") in FREE_SIZES.get(name, ())
        for fault, wrong in spoiled(value, takes_any_rank, len(tensors) == 1):
            with fused.no_launch(), pytest.raises((TypeError, ValueError)):
                operator(*(arguments | {key: wrong}).values())
                pytest.fail(f"{key} was accepted with a wrong {fault}: check it, or see FREE_SIZES")


@each_primitive
def test_a_tensor_that_is_too_small_never_reaches_a_kernel(fused, name, case):
    operator, arguments = genuine_call(name, case, fused)
    for key, value in arguments.items():
        for dim, size in enumerate(value.shape if torch.is_tensor(value) else ()):
            if (key, dim) in FREE_SIZES.get(name, ()):
                continue
            smaller = value.narrow(dim, 0, size - 1).contiguous()
            with (
                fused.no_launch(),
                pytest.raises(ValueError, match=r"must (have|be x's last size|divide)"),
            ):
                operator(*(arguments | {key: smaller}).values())
                pytest.fail(
                    f"{key} was accepted, one short along {dim}: check it, or see FREE_SIZES"
                )


@each_primitive
def test_a_missing_tensor_never_reaches_a_kernel(fused, name, case):
    operator, arguments = genuine_call(name, case, fused)
    required = [one.name for one in operator._schema.arguments if str(one.type) == "Tensor"]
    for key in required:
        with fused.no_launch(), pytest.raises(TypeError, match=f"{key} must be a tensor"):
            operator(*(arguments | {key: None}).values())


@each_primitive
def test_a_tensor_with_one_element_behind_it_is_refused_or_read_by_its_strides(fused, name, case):
    operator, arguments = genuine_call(name, case.resized((2, 5, 3)), fused)
    for key, value in arguments.items():
        if not torch.is_tensor(value) or value.numel() == 1:
            continue
        repeated = value.new_ones(()).expand(value.shape)
        try:
            got = operator(*(arguments | {key: repeated}).values())
        except ValueError as error:
            assert re.match(f"({key}|{key.rstrip('12')}) must be contiguous", str(error))
        else:
            want = operator(*(arguments | {key: repeated.contiguous()}).values())
            assert_close(got, want, equal_nan=True, rtol=1e-4, atol=1e-3, msg=f"{key}: {{}}".format)


BAD_SETTINGS = [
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
    ("dropout_forward", {"rate": float("nan")}),
    ("dropout_forward", {"draws": None}),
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
]


@pytest.mark.parametrize(
    ("name", "case", "changes"),
    [pytest.param(name, SOURCES[name], bad, id=f"{name}-{bad}") for name, bad in BAD_SETTINGS],
)
def test_a_bad_setting_never_reaches_a_kernel(fused, name, case, changes):
    operator, arguments = genuine_call(name, case.resized((2, 4, 3)), fused)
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
