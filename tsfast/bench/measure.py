"""Runs one case from the value check to the timings, and gives the result as plain data."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

from .. import backends
from . import gpu, roofline
from .cases import Case
from .passes import passes, saved_bytes
from .settings import as_flags
from .timing import timings
from .user.rival import as_contender
from .values import check_values, results
from .workloads import OWN, Workload, add_compiled, build

Result = dict[str, Any]

_NOT_RIVALS = "tsfast", OWN, "clone", *roofline.YARDSTICKS


def _quiet(stage: str) -> None:
    """Shows no progress."""


def prepare(
    case: Case,
    compiled: bool,
    progress: Callable[[str], None] = _quiet,
    rival: Callable[..., Any] | None = None,
) -> Workload:
    """A workload whose rivals are compiled and whose values agree."""
    warnings.filterwarnings("ignore", "Using padding='same' with even kernel")
    warnings.filterwarnings("ignore", "SelectiveLoss has seen its steps")
    workload = build(case)
    if rival is not None:
        workload.modules[OWN] = as_contender(rival, workload)
    if compiled:
        progress("compiling the rivals")
        add_compiled(workload)
        for name in [name for name in workload.modules if name.endswith("compile")]:
            try:
                results(workload, workload.modules[name])
            except RuntimeError as error:
                del workload.modules[name]
                cause = " ".join(str(error).strip().splitlines()[:2])
                warnings.warn(f"torch.compile failed, so {name} is left out: {cause}", stacklevel=1)
    progress("checking values")
    check_values(workload)
    return workload


def measure(
    case: Case,
    *,
    compiled: bool = True,
    seconds: float = 1.0,
    progress: Callable[[str], None] = _quiet,
    rival: Callable[..., Any] | None = None,
    is_surprising: Callable[[Result], bool] = lambda result: False,
) -> Result:
    """Each pass is timed for about `seconds`. A surprising result is replaced by a second one."""
    with gpu.tf32(case.tf32):
        workload = prepare(case, compiled, progress, rival)
        progress("timing")
        result = _timed(workload, seconds)
        return _timed(workload, seconds) if is_surprising(result) else result


def has_kernels(case: Case) -> bool:
    """Whether the op has a kernel on the case's device. On a GPU, many ops have none."""
    return case.has_kernel("cpu" if case.device.startswith("cpu") else "triton")


def identity(case: Case) -> Result:
    """What a stored result must have in common with this case's, to be compared with it."""
    return {"name": case.name, "op": case.op, "settings": case.describe(), "flags": as_flags(case)}


def _timed(workload: Workload, seconds: float) -> Result:
    case = workload.case
    result: Result = identity(case) | {
        "precision": case.precision,
        "backend": backends.choose(workload.inputs[:1]) if has_kernels(case) else "stock",
        "passes": {},
    }
    modules, least = workload.modules, roofline.least_work(workload)
    if case.training:
        result["saved_bytes"] = {name: saved_bytes(workload, modules[name]) for name in modules}
    contenders = {name: passes(workload, module) for name, module in modules.items()}
    for pass_name in contenders["tsfast"]:
        calls = {name: own_passes[pass_name] for name, own_passes in contenders.items()}
        if case.op == "revin_norm" and not case.training:
            calls["clone"] = workload.inputs[0].clone
        moved, flops = least[pass_name]
        calls |= roofline.yardsticks(moved, case.device)
        rows = {pass_name: calls}
        if gpu.is_gpu(case.device):
            rows[f"{pass_name}, CUDA graph"] = gpu.as_graphs(calls, case.device)
        for label, row in rows.items():
            if "tsfast" in row and rivals_in(row):
                timed = timings(row, seconds, case.device)
                work = {"least_bytes": moved, "flops": flops}
                result["passes"][label] = {**timed, "rival": best_rival(timed["ms"]), **work}
    return result


def rivals_in(contenders: Iterable[str], compiled: bool | None = None) -> list[str]:
    """All the rivals, or only the compiled or the eager ones."""
    rivals = [name for name in contenders if name not in _NOT_RIVALS]
    return [name for name in rivals if compiled in (None, name.endswith("compile"))]


def best_rival(figures: dict[str, float], compiled: bool | None = None) -> str:
    """The one with the least time or memory; "" if there is none."""
    return min(rivals_in(figures, compiled), key=figures.__getitem__, default="")


def gain(figures: dict[str, float], compiled: bool | None = None) -> float:
    """How many times smaller tsfast's time, or memory, is than the best rival's."""
    return figures[best_rival(figures, compiled)] / figures["tsfast"]
