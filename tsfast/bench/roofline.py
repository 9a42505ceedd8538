"""The least work that a case needs, and how fast this machine copies and multiplies."""

import torch
from torch import Tensor

from .._timing import Call
from .passes import BOTH, FORWARD, leaves
from .timing import median_ms
from .workloads import Workload

YARDSTICKS = "copy", "product"


def least_work(workload: Workload) -> dict[str, tuple[int, int]]:
    """For each pass, the bytes of its inputs and outputs, and the flops of its products."""
    from torch.utils.flop_counter import FlopCounterMode  # Late: it imports Triton.

    module = workload.modules["eager"]
    inputs = [value.detach() if isinstance(value, Tensor) else value for value in workload.inputs]
    with FlopCounterMode(display=False) as counter, torch.no_grad():
        output = module(*inputs)
    flops = counter.get_total_flops()
    operands = [value for value in workload.inputs if isinstance(value, Tensor)]
    moved = sum(tensor.nbytes for tensor in (*operands, *module.parameters(), output))
    # Backward reads each leaf and writes its gradient.
    moved_back = output.nbytes + 2 * sum(leaf.nbytes for leaf in leaves(workload, module).values())
    # Each product of the forward pass costs one more for each factor that needs a gradient.
    products = 2 if workload.case.op == "patch_embed" and not workload.case.input_grad else 3
    return {FORWARD: (moved, flops), BOTH: (moved + moved_back, products * flops)}


def yardsticks(moved_bytes: int, device: str) -> dict[str, Call]:
    """Work that is the same in every run, and so shows how fast the memory and the cores were."""
    factor, product = torch.ones(2, 256, 256, device=device)
    calls = _copy_call(moved_bytes, device), lambda: torch.mm(factor, factor, out=product)
    return dict(zip(YARDSTICKS, calls, strict=True))


def _copy_call(moved_bytes: int, device: str) -> Call:
    """A copy between existing tensors that reads and writes this many bytes in all."""
    source = torch.ones(max(moved_bytes // 8, 1), device=device)
    destination = torch.empty_like(source)
    return lambda: destination.copy_(source)


def matmul_gflops(device: str, seconds: float) -> float:
    """The rate of a large float32 matrix product."""
    size = 1024 if torch.device(device).type == "cpu" else 4096
    left, right, product = torch.randn(3, size, size, device=device)
    times = median_ms({"mm": lambda: torch.mm(left, right, out=product)}, seconds, device)
    return 2 * size**3 / times["mm"] / 1e6
