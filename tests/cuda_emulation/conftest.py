import ctypes

import pytest
import torch

from . import controls, emulated


@pytest.fixture
def device():
    """The emulated GPU's controls, while it serves the `cuda` back end."""
    torch.manual_seed(0)
    settings = controls()
    settings.launches = 0  # The op suite launches kernels without this fixture.
    with emulated():
        yield settings
    ctypes.memset(ctypes.byref(settings), 0, ctypes.sizeof(settings))
