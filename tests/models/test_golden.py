"""PatchMixer against the numbers that the paper's official code produced, in float64."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import tsfast
from tests.support.compare import ulps
from tsfast.models import PatchMixer


@pytest.fixture(scope="module")
def golden(shared_file):
    with np.load(shared_file("golden/patchmixer.npz")) as arrays:
        return {name: torch.from_numpy(array) for name, array in arrays.items()}


def section(golden, prefix):
    return {k.removeprefix(prefix): v for k, v in golden.items() if k.startswith(prefix)}


def reproduce(golden, dtype, device="cpu"):
    """The same results, under the same names."""
    config = {name: int(value) for name, value in section(golden, "config/").items()}
    model = PatchMixer(**config, dropout=0.0).to(device, dtype)
    model.load_state_dict(section(golden, "state/"))
    x, target = golden["x"].to(device, dtype), golden["target"].to(device, dtype)
    with torch.no_grad():
        results = {"y_eval": model.eval()(x)}
    results["y_train"] = model.train()(x)
    F.mse_loss(results["y_train"], target).backward()
    results |= {f"grad/{name}": parameter.grad for name, parameter in model.named_parameters()}
    results |= {f"after/{name}": buffer for name, buffer in model.named_buffers()}
    assert set(results) == {name for name in golden if name.startswith(("y_", "grad/", "after/"))}
    return {name: result.detach().cpu() for name, result in results.items()}


def error(results, golden, name):
    return (results[name] - golden[name]).abs().max().item()


def test_float64(golden):
    with tsfast.use_backend("reference"):
        results = reproduce(golden, torch.float64)
    for name in results:
        assert error(results, golden, name) <= 1e-11 * golden[name].abs().max(), name


def test_float32(backend, golden):
    results = reproduce(golden, torch.float32, backend.device)
    with tsfast.use_backend("reference"):
        eager = reproduce(golden, torch.float32)
    tokens_per_channel = golden["x"][:, 0].numel() * int(golden["config/d_model"])
    rounding = ulps(tokens_per_channel) * torch.finfo(torch.float32).eps
    for name in results:
        allowed = 2 * error(eager, golden, name) + rounding * golden[name].abs().max()
        assert error(results, golden, name) <= allowed, name
    if backend.fused:
        assert backend.launches["patch_mixer_backward"] == golden["config/depth"]
        assert backend.launches["patch_embed_backward"] == 1
        assert backend.launches["revin_denorm_backward"] == 1
