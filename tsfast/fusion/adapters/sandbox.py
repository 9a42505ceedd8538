"""Disposable copies of a layer, and a place to run them that leaves no trace."""

import copy
import inspect
import random
import warnings
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...backends import use_backend


@contextmanager
def generators_kept(*, on_gpus: bool = True) -> Iterator[None]:
    """Put the random number generators of Python, NumPy and torch back afterwards."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    gpus = range(torch.cuda.device_count()) if on_gpus and torch.cuda.is_initialized() else []
    try:
        with torch.random.fork_rng(devices=list(gpus)):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


@contextmanager
def isolated() -> Iterator[None]:
    """Run on the CPU with gradients, whatever mode the caller is in, and put every RNG back."""
    with (
        generators_kept(on_gpus=False),
        torch.device("cpu"),
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast("cpu", enabled=False),
        torch.autograd.set_detect_anomaly(False),
        use_backend("reference"),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        yield


def reseed(seed: int) -> None:
    # Not torch.manual_seed, which would reseed the GPUs as well.
    torch.default_generator.manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed)


def next_draws() -> tuple[float, float, float]:
    """A fingerprint of how many random numbers have been used since `reseed`."""
    return torch.rand(()).item(), random.random(), np.random.random()


def scrambled_copy(module: nn.Module, scale: float) -> nn.Module:
    """Copy a layer to float64 on the CPU, without its hooks and with random parameters.

    Fresh parameters, all ones and zeros, would hide most differences between two formulas.
    """
    replacements: dict[int, Any] = {}
    for part in module.modules():
        for name, value in vars(part).items():
            if isinstance(value, Tensor):
                replacements[id(value)] = _scrambled_buffer(value)
            elif _closes_over_a_module(value):
                raise TypeError(f"a copy's `{name}` would still run the original's modules")
            elif isinstance(value, dict) and "_hooks" in name:
                replacements[id(value)] = OrderedDict()
        # Without this gain, a wide layer would saturate the softmax or the activation after it.
        gain = max(part.in_features, 1) ** -0.5 if isinstance(part, nn.Linear) else 1.0
        for parameter in part.parameters(recurse=False):
            values = scale * gain * torch.randn(parameter.shape).double()
            replacements[id(parameter)] = nn.Parameter(values)
        for buffer in part.buffers(recurse=False):
            replacements[id(buffer)] = _scrambled_buffer(buffer)
    return copy.deepcopy(module, replacements)


def _closes_over_a_module(value: Any) -> bool:
    cells = value.__closure__ if inspect.isfunction(value) else None
    return any(isinstance(cell.cell_contents, nn.Module) for cell in cells or ())


def _scrambled_buffer(buffer: Tensor) -> Tensor:
    if buffer.is_floating_point():
        return 0.5 + torch.rand(buffer.shape, dtype=torch.float64)  # Positive: may be a variance.
    if buffer.is_meta:
        return torch.zeros(buffer.shape, dtype=buffer.dtype)
    return buffer.detach().to("cpu", copy=True)
