"""Models three streaming kernels whose times on an A100 are published.

    python -m benchmarks.gpu_model.calibration

The times are Nsight Systems' medians for BabelStream 5.0 on an A100-SXM4-40GB, with arrays of 2**25
doubles, from the Polaris profiling chapter of Argonne's ALCFBeginnersGuide. The kernels here
compute the same, in Triton.
"""

import torch
import triton
import triton.language as tl

from . import stub
from .cost import Cost
from .executor import execute

ELEMENTS, BLOCK = 2**25, 1024
PUBLISHED_US = {"copy": 382.5, "add": 582.3, "dot": 387.0}


@triton.jit
def stream_kernel(
    a: tl.tensor, b: tl.tensor, c: tl.tensor, OP: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    i = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    if OP == "copy":
        tl.store(c + i, tl.load(a + i))
    elif OP == "add":
        tl.store(c + i, tl.load(a + i) + tl.load(b + i))
    else:
        tl.store(c + tl.program_id(0), tl.sum(tl.load(a + i) * tl.load(b + i)))


def model(op: str, elements: int = ELEMENTS) -> Cost:
    stub.start_triton()
    arrays = a, b, c = [torch.rand(elements, dtype=torch.float64) for _ in range(3)]
    buffers, costs = [(array.data_ptr(), array.nbytes) for array in arrays], []
    with stub.observing(lambda launch, _: costs.append(Cost(launch, execute(launch, buffers)))):
        stream_kernel[(elements // BLOCK,)](a, b, c, op, BLOCK)
    if op == "dot":
        torch.testing.assert_close(c[: elements // BLOCK].sum(), a @ b)
    else:
        torch.testing.assert_close(c, a if op == "copy" else a + b)
    return costs[0]


if __name__ == "__main__":
    print("| Kernel | Published (us) | Lower bound | With stalls | Error |\n|---|--:|--:|--:|--:|")
    for name, published in PUBLISHED_US.items():
        cost = model(name)
        error = cost.stall_us / published - 1
        print(f"| {name} | {published} | {cost.us:.1f} | {cost.stall_us:.1f} | {error:+.1%} |")
