"""Models one case: executes its launches, checks the values that they give, and adds up costs."""

import copy
import dataclasses
from dataclasses import dataclass

import torch

import tsfast
from tsfast.bench import passes, values, workloads
from tsfast.bench.cases import Case
from tsfast.bench.gpu import tf32

from .cost import Cost
from .device import dram_us
from .operators import Work
from .rivals import rival_bytes
from .simulation import simulating

PRECISIONS = {
    "float32": torch.float32,
    "tf32": torch.float32,
    "bfloat16": torch.bfloat16,
    "float16": torch.float16,
}


@dataclass(frozen=True)
class Estimate:
    backend: str
    case: Case
    precision: str
    elements: int
    """Of the input or the output, whichever is larger."""
    kernels: list[Cost]
    operators: list[Work]
    rivals: dict[str, int]
    error: tuple[float, str]
    """The largest against the CPU kernels, and where it is."""

    @property
    def operators_us(self) -> float:
        return sum(work.us for work in self.operators)

    @property
    def model_us(self) -> float:
        return sum(kernel.us for kernel in self.kernels) + self.operators_us

    @property
    def stall_us(self) -> float:
        return sum(kernel.stall_us for kernel in self.kernels) + self.operators_us

    @property
    def dram_us(self) -> float:
        return dram_us(sum(kernel.bytes for kernel in self.kernels)) + self.operators_us

    @property
    def rival_us(self) -> float | None:
        return dram_us(min(self.rivals.values())) if self.rivals else None


def estimate(backend: str, case: Case, precision: str, with_rivals: bool = True) -> Estimate:
    case = dataclasses.replace(case, dtype=PRECISIONS[precision], tf32=precision == "tf32")
    workload = workloads.build(case)
    module = workload.modules["tsfast"]
    # The CPU kernels draw the same dropout mask from the same seed.
    torch.manual_seed(0)
    with tsfast.use_backend("cpu"):
        expected = values.results(workload, copy.deepcopy(module))
    output = expected["the output"]
    noise, leaves = passes.noise_like(output), passes.leaves(workload, module)
    torch.manual_seed(0)
    with tf32(case.tf32), simulating(backend) as trace:
        found = [passes.forward(workload, module)]
        if case.training:
            found += torch.autograd.grad(found[0], list(leaves.values()), noise)
    return Estimate(
        backend,
        case,
        precision,
        max(workload.inputs[0].numel(), output.numel()),
        [Cost(*kernel) for kernel in trace.kernels],
        trace.operators,
        rival_bytes(workload) if with_rivals else {},
        values.largest_error(dict(zip(expected, found, strict=True)), expected),
    )
