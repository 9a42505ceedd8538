import pytest

from tests.ops.conftest import _forced, _seeded, cpu  # noqa: F401
from tests.support import backends


@pytest.fixture(params=[one for one in backends.LABELS if one.startswith(("reference", "cpu"))])
def backend(request):
    """The reference and each build of the kernels. For Triton's, see test_triton.py."""
    yield from _forced(request.param)


@pytest.fixture
def widest():
    """One build, for what does not depend on the instruction set."""
    yield from _forced(f"cpu-{backends.cpu.instruction_set}")
