import pytest

import tsfast


@pytest.fixture(autouse=True)
def _at_any_size(request):
    """The tests' inputs are tiny. Those that ask for `size_limits` keep the real limits."""
    with tsfast.use_backend("auto" if "size_limits" in request.fixturenames else "cpu"):
        yield


@pytest.fixture
def size_limits():
    pass
