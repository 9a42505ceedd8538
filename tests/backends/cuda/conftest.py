import ctypes

import pytest
import torch

from tests.support.cuda_emulation import controls, emulated


@pytest.fixture
def allow_tf32():
    """Sets torch's two flags, which start off."""
    owners = torch.backends.cuda.matmul, torch.backends.cudnn.conv
    before = [owner.fp32_precision for owner in owners]

    def allow(matmul, conv):
        for owner, allowed in zip(owners, (matmul, conv), strict=True):
            owner.fp32_precision = "tf32" if allowed else "ieee"

    allow(matmul=False, conv=False)
    yield allow
    for owner, precision in zip(owners, before, strict=True):
        owner.fp32_precision = precision


@pytest.fixture
def device(allow_tf32):
    """The emulated GPU's controls, while it serves the `cuda` back end."""
    torch.manual_seed(0)
    settings = controls()
    settings.launches = settings.products = 0  # The op suite launches kernels without this fixture.
    with emulated():
        yield settings
    ctypes.memset(ctypes.byref(settings), 0, ctypes.sizeof(settings))
