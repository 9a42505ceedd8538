"""Fixtures that force a back end."""

import pytest

import tsfast

from . import backends

_NAMES = "backend", "fused", "cpu"


def has_no_kernel(item):
    """Whether a test pairs a `case` with a back end that lacks its op's kernel."""
    given = item.callspec.params if hasattr(item, "callspec") else {}
    label = next((given[name] for name in _NAMES if name in given), "reference")
    op = getattr(given.get("case"), "op", None)
    if op is None or label == "reference" or not isinstance(label, str):  # An empty fixture.
        return False
    return not tsfast.backends.has_kernel(op, label.partition("-")[0])


def forced(label):
    if reason := backends.absent_hardware(label):
        pytest.skip(reason)
    with backends.activate(label) as backend:
        yield backend
    if backend.fused and backend.must_launch and not backend.launches:
        pytest.fail(f"no {label} kernel ran")


@pytest.fixture(params=backends.LABELS)
def backend(request):
    """Forces each back end in turn, and fails the test if none of its kernels ran."""
    yield from forced(request.param)


@pytest.fixture(params=[label for label in backends.LABELS if label != "reference"])
def fused(request):
    """`backend`, for what only a kernel can show."""
    yield from forced(request.param)


@pytest.fixture(params=[label for label in backends.LABELS if label.startswith("cpu")])
def cpu(request):
    """`backend`, for what only the C++ kernels have."""
    yield from forced(request.param)


@pytest.fixture
def widest():
    """One build of the C++ kernels, for what does not depend on the instruction set."""
    yield from forced(f"cpu-{backends.cpu.instruction_set}")


@pytest.fixture(params=[label for label in backends.LABELS if label == "triton"])
def triton(request):
    """`backend`, for what only the Triton kernels have."""
    yield from forced(request.param)
