import pytest

import tsfast

from .subjects import counting_launches


@pytest.fixture(autouse=True)
def _auto():
    with tsfast.use_backend("auto"):
        yield


@pytest.fixture
def launches():
    with counting_launches() as counts:
        yield counts
