"""Estimates as text."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

from .cost import Cost
from .device import dram_us
from .estimate import Estimate

_COLUMNS = "{:34}{:>9}{:>7}{:>5}{:>6}{:>7}{:>6}{:>8}{:>8}  {:6}{:>8}  {}"
_HEADINGS = "kernel", "grid", "i/el", "regs", "spill", "shared", "warps", "MB", "us", "bound"


def _kernel_row(cost: Cost, elements: int) -> str:
    launch, kernel = cost.launch, cost.launch.kernel
    times = " ".join(f"{name} {us:.0f}" for name, us in cost.times.items() if us >= 0.5)
    return _COLUMNS.format(
        kernel.title[:33],
        f"{math.prod(launch.grid)}x{launch.warps}w",
        f"{cost.instructions / elements:.1f}",
        kernel.registers,
        kernel.stack,
        launch.shared,
        cost.resident_warps,
        f"{cost.bytes / 1e6:.1f}",
        f"{cost.us:.1f}",
        cost.bound,
        f"{cost.stall_us:.1f}",
        times,
    )


def _histogram(cost: Cost, elements: int) -> str:
    counts = cost.counts
    shares = [(name, 32 * count / elements) for name, count in counts.opcodes.most_common()]
    text = ", ".join(f"{name} {share:.2f}" for name, share in shares if share >= 0.05)
    shared, other = (
        32 * n / elements for n in (counts.shared_wavefronts, counts.global_wavefronts)
    )
    return f"    {text}; wavefronts: shared {shared:.2f}, global {other:.2f}"


def details(estimate: Estimate, histogram: bool) -> Iterator[str]:
    case = estimate.case
    yield f"\n{estimate.backend} {case.name} {case.describe()}"
    yield _COLUMNS.format(*_HEADINGS, "stall_us", "us by resource")
    for cost in estimate.kernels:
        yield _kernel_row(cost, estimate.elements)
        if histogram and cost.instructions >= estimate.elements:
            yield _histogram(cost, estimate.elements)
    if estimate.operators:
        names = Counter(work.name.removeprefix("aten::") for work in estimate.operators)
        listed = ", ".join(f"{count} {name}" for name, count in names.items())
        yield f"torch operators, {estimate.operators_us:.1f} us: {listed}"
    floors = "".join(f", {name} {dram_us(size):.1f}" for name, size in estimate.rivals.items())
    yield (
        f"model {estimate.model_us:.1f} us, {estimate.stall_us:.1f} with stalls; "
        f"DRAM {estimate.dram_us:.1f}{floors}; "
        f"largest error {estimate.error[0]:.1e}, in {estimate.error[1]}"
    )


def listing(cost: Cost) -> str:
    """The machine code, with how often a warp issued each instruction."""
    code = zip(cost.launch.kernel.instructions, cost.counts.executed, strict=True)
    return "".join(f"{count:10} {16 * i:#07x}  {line}\n" for i, (line, count) in enumerate(code))


def table(estimates: Sequence[Estimate]) -> Iterator[str]:
    yield "\nModelled microseconds on an A100. Nothing was timed, and nothing ran on a GPU.\n"
    yield "| Back end | Case | Precision | Launches | Bound | With stalls | DRAM | Rival's floor |"
    yield "|---|---|---|--:|--:|--:|--:|--:|"
    for one in estimates:
        columns = one.model_us, one.stall_us, one.dram_us, one.rival_us
        times = ["" if us is None else f"{us:.1f}" for us in columns]
        launches = str(len(one.kernels) + len(one.operators))
        yield f"| {' | '.join((one.backend, one.case.name, one.precision, launches, *times))} |"
