"""Each of Triton's private names is there today, and can be done without."""

import importlib
import runpy
import sys

import pytest
import triton
from tsfast.kernels.common import internals


def found_again():
    return runpy.run_path(internals.__file__)


def test_this_triton_has_them_all():
    assert internals.INTERPRETED is triton.knobs.runtime.interpret
    assert internals.InterpreterError.__module__.startswith("triton.")
    assert internals.is_cuda is importlib.import_module("triton.language.target_info").is_cuda
    assert internals.LAUNCH_HOOKS is not None


@pytest.mark.parametrize("variable", ["0", "1"])
def test_without_the_knobs(monkeypatch, variable):
    # Triton's own decorators read them, so only tsfast's view of them goes.
    real = importlib.import_module
    monkeypatch.setattr(
        importlib, "import_module", lambda name: object() if name == "triton" else real(name)
    )
    monkeypatch.setenv("TRITON_INTERPRET", variable)
    names = found_again()
    assert (names["INTERPRETED"], names["LAUNCH_HOOKS"]) == (variable == "1", None)


def test_without_the_interpreters_error(monkeypatch):
    monkeypatch.delattr("triton.runtime.errors.InterpreterError")
    error = found_again()["InterpreterError"]
    assert issubclass(error, Exception) and not issubclass(RuntimeError, error)


def test_without_the_target(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton.language.target_info", None)
    assert not found_again()["is_cuda"]()
