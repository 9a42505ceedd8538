import pytest
import torch

from .comparing import lift_size_limits


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _at_any_size(request, monkeypatch):
    """The tests' inputs are tiny. Those that ask for `size_limits` keep the real limits."""
    if "size_limits" not in request.fixturenames:
        lift_size_limits(monkeypatch)


@pytest.fixture
def size_limits():
    pass
