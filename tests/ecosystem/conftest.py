import pytest
import torch

import tsfast

from .subjects import counting_launches


@pytest.fixture(autouse=True)
def seeded_auto():
    torch.manual_seed(0)
    with tsfast.use_backend("auto"):
        yield


@pytest.fixture
def launches():
    with counting_launches() as counts:
        yield counts
