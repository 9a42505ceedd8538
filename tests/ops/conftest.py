import pytest
import torch

from tests.support import backends


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def _forced(label):
    if reason := backends.absent_hardware(label):
        pytest.skip(reason)
    with backends.activate(label) as backend:
        yield backend
    if backend.fused and backend.must_launch and not backend.launches:
        pytest.fail(f"no {label} kernel ran")


@pytest.fixture(params=backends.LABELS)
def backend(request):
    """Forces each back end in turn, and fails the test if none of its kernels ran."""
    yield from _forced(request.param)


@pytest.fixture(params=[label for label in backends.LABELS if label != "reference"])
def fused(request):
    """`backend`, for what only a kernel can show."""
    yield from _forced(request.param)


@pytest.fixture(params=[label for label in backends.LABELS if label.startswith("cpu")])
def cpu(request):
    """`backend`, for what only the C++ kernels have."""
    yield from _forced(request.param)
