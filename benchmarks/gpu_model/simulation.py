"""Runs tsfast's calls on a GPU back end's machine code, and records all that they launch."""

import contextlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tsfast import _compat
from tsfast.ops.core.plan import Plan

from . import stub
from .executor import Counts, Launch, execute

_LAUNCHES_NOTHING = re.compile("^prim|empty|_unsafe_view|_local_scalar_dense|lift_fresh")


@dataclass
class Trace:
    kernels: list[tuple[Launch, Counts]] = field(default_factory=list)
    operators: list[tuple[str, int]] = field(default_factory=list)
    """Each of torch's own that ran beside them, with its bytes."""
    inner_operators: set[str] = field(default_factory=set)
    """Those that ran inside a primitive."""
    primitives: list[str] = field(default_factory=list)
    streams: set[int] = field(default_factory=set)


def tensors_in(value: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]


def operator_bytes(operator: Any, arguments: Any, result: Any) -> int | None:
    """What a torch operator moves if it touches each operand once; None if it launches nothing."""
    name = operator.name()
    if operator.is_view or _LAUNCHES_NOTHING.search(name):
        return None
    operands = tensors_in((() if re.search("_like|new_", name) else arguments, result))
    if name.startswith("aten::index_add"):  # Only the indexed rows.
        operands = [operands[1], *[operands[2]] * 3]
    elif name.startswith("aten::index_select"):
        operands = [operands[1], result, result]
    # A broadcast operand is read once.
    return sum(min(t.numel() * t.element_size(), t.untyped_storage().nbytes()) for t in operands)


class Operators(TorchDispatchMode):
    """Tells `observer(operator, arguments, result)` of each torch operator."""

    def __init__(self, observer: Callable[[Any, Any, Any], None]) -> None:
        super().__init__()
        self._observer = observer

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self._observer(func, (args, kwargs), result)
        return result


@contextlib.contextmanager
def simulating(backend: str, processors: int = stub.PROCESSORS) -> Iterator[Trace]:
    """Within this, tsfast computes on CPU tensors with the sm_80 code of "triton" or "cuda".

    A kernel may touch only its primitive's arguments and what that allocates, which starts as NaN.
    """
    trace = Trace()
    reachable: list[Any] = []
    launch_plan = Plan.launch

    def call(plan: Plan, *args: Any) -> Any:
        trace.primitives.append(plan.name)
        reachable[:] = [tensor.untyped_storage() for tensor in tensors_in(args)]
        try:
            return launch_plan(plan, *args)
        finally:
            reachable.clear()

    def note(operator: Any, arguments: Any, result: Any) -> None:
        if reachable:
            reachable.extend(tensor.untyped_storage() for tensor in tensors_in(result))
            if "empty" in operator.name():
                result.untyped_storage().fill_(0xFF)
        if (moved := operator_bytes(operator, arguments, result)) is not None:
            trace.operators.append((operator.name(), moved))
            trace.inner_operators.update([operator.name()] if reachable else [])

    def run(launch: Launch, stream: int) -> None:
        buffers = {(storage.data_ptr(), storage.nbytes()) for storage in reachable}
        trace.streams.add(stream)
        trace.kernels.append((launch, execute(launch, buffers)))

    with (
        stub.serving(backend, processors),
        stub.observing(run),
        mock.patch.object(Plan, "launch", call),
        # Calls take their usual path, so the mode sees what the primitives do inside.
        mock.patch.object(_compat, "in_dispatch_mode", lambda: False),
        mock.patch.dict(_compat._DIRECT_ALLOCATORS, clear=True),
        Operators(note),
    ):
        yield trace
