import importlib.util
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

# Triton reads this once, as it is imported.
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")

# Another build of the extension, such as a sanitized one, stands in for the checkout's.
if _extension := os.environ.get("TSFAST_TEST_EXTENSION"):
    _specs = {"tsfast._cpu": importlib.util.spec_from_file_location("tsfast._cpu", _extension)}
    sys.meta_path.insert(0, SimpleNamespace(find_spec=lambda name, *_: _specs.get(name)))

pytest.register_assert_rewrite("tests.support")

# tsfast may be imported only from here on.
from tests.support.fixtures import (  # noqa: E402, F401
    backend,
    cpu,
    fused,
    has_no_kernel,
    triton,
    widest,
)
from tsfast.ops.core import call_cache  # noqa: E402


def pytest_collection_modifyitems(items):
    items[:] = [item for item in items if not has_no_kernel(item)]


@pytest.fixture(scope="session")
def shared_file():
    """Finds a data set or golden file that the project may not redistribute."""

    def find(name):
        root = os.environ.get("TSFAST_TEST_DATA")
        if not root:
            pytest.skip(f"needs {name}: set TSFAST_TEST_DATA to the folder that holds it")
        return Path(root) / name

    return find


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _clear_call_cache():
    """Some tests change which back ends exist, which cannot happen to a running program."""
    call_cache.clear()


@pytest.fixture
def spoil(monkeypatch):
    """Makes one C++ kernel pass its arguments, outputs last, to `damage` after it has run."""

    def install(kernel, damage):
        from tsfast.backends import FUSED

        kernels = FUSED["cpu"].kernels()
        genuine = getattr(kernels, kernel)

        def spoiled(*args):
            genuine(*args)
            damage(*args)

        monkeypatch.setattr(kernels, kernel, spoiled)

    return install
