"""The harness must notice a kernel that is wrong, idle or out of bounds."""

from types import SimpleNamespace

import pytest

import tsfast
from tests.support.backends import activate, guarded_outputs
from tests.support.cases import TYPICAL
from tests.support.compare import check
from tsfast.backends import cpu


@pytest.fixture
def sabotage(monkeypatch):
    """Passes one kernel's arguments, outputs last, to `replacement(genuine, *arguments)`."""

    def install(name, replacement):
        genuine = cpu.extension.baseline
        kernels = dict(vars(genuine))
        kernels[name] = lambda *arguments: replacement(getattr(genuine, name), *arguments)
        monkeypatch.setattr(cpu, "kernels", lambda: SimpleNamespace(**kernels))

    return install


@pytest.mark.parametrize(
    ("case", "kernel", "output"),
    [
        ("norm", "revin_norm_forward", -4),
        ("norm", "revin_norm_backward", -3),
        ("denorm", "revin_denorm_forward", -1),
        ("denorm", "revin_denorm_backward", -2),
        ("embed", "patch_embed_forward", -1),
        ("norm_embed", "patch_embed_backward", -3),
        ("mixer", "patch_mixer_forward", -4),
        ("mixer", "patch_mixer_backward", -8),
        ("selective", "selective_forward", -7),
        ("mse", "selective_backward", -1),
    ],
)
def test_an_error_of_one_part_in_100000_is_caught(sabotage, case, kernel, output):
    def slightly_off(genuine, *arguments):
        genuine(*arguments)
        arguments[output].mul_(1 + 1e-5)

    sabotage(kernel, slightly_off)
    with activate("cpu-baseline") as backend, pytest.raises(AssertionError, match="rounding"):
        check(TYPICAL[case], backend)


def test_an_unwritten_output_is_caught(sabotage):
    sabotage("revin_denorm_forward", lambda *_: None)
    with activate("cpu-baseline") as backend, pytest.raises(AssertionError, match="not finite"):
        check(TYPICAL["denorm"], backend)


@pytest.mark.parametrize("argument", [0, 4], ids=["input", "incoming gradient"])
def test_a_changed_input_is_caught(sabotage, argument):
    def overwriting(genuine, *arguments):
        genuine(*arguments)
        arguments[argument].data.zero_()

    sabotage("revin_denorm_backward", overwriting)
    with activate("cpu-baseline") as backend, pytest.raises(AssertionError, match="was changed"):
        check(TYPICAL["denorm"], backend)


def test_a_write_past_the_end_is_caught(sabotage):
    def overrun(genuine, *arguments):
        genuine(*arguments)
        out = arguments[-1]
        out.as_strided((1,), (1,), out.numel()).zero_()

    sabotage("revin_denorm_forward", overrun)
    caught = pytest.raises(AssertionError, match="past the end")
    with caught, activate("cpu-baseline") as backend, guarded_outputs():
        check(TYPICAL["denorm"], backend)


def test_a_fallback_is_caught():
    caught = pytest.raises(AssertionError, match="not all of")
    with activate("cpu-baseline") as backend, tsfast.use_backend("reference"), caught:
        check(TYPICAL["norm"], backend)
