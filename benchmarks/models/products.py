"""How long a pass's matrix products and convolutions would take at the processor's peak."""

import functools
import math
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

from tsfast._timing import Call, time_in_turns
from tsfast.backends import onednn

_SIDE = 1024


@functools.cache
def peak_gflops() -> dict[str, float]:
    """Of each library inside torch, on large square matrices."""
    matrix = torch.randn(_SIDE, _SIDE)
    calls = {
        "MKL": lambda: matrix @ matrix.T,
        "oneDNN": lambda: onednn.linear_forward(matrix, matrix, None),
    }
    times = time_in_turns(calls, 2)
    return {name: round(2e-9 * _SIDE**3 / min(samples)) for name, samples in times.items()}


def _convolution_backward(dy: Any, x: Any, weight: Any, *settings: Any, **_: Any) -> int:
    """torch's own count ignores the groups."""
    is_transposed, needs_gradient = settings[4], settings[7]
    positions = x if is_transposed else dy
    return 2 * sum(needs_gradient[:2]) * math.prod((positions[0], *positions[2:], *weight))


def seconds_at_peak(run: Call) -> float:
    """Fused LSTM and attention calls are turned off, since the counter cannot see into them."""
    mapping = {torch.ops.aten.convolution_backward: _convolution_backward}
    with (
        torch.backends.mkldnn.flags(enabled=False, allow_tf32=None),
        sdpa_kernel(SDPBackend.MATH),
        FlopCounterMode(display=False, custom_mapping=mapping) as counter,
    ):
        run()
    return 1e-9 * counter.get_total_flops() / max(peak_gflops().values())
