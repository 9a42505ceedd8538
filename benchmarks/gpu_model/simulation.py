"""Runs tsfast's calls on a GPU back end's machine code, and records all that they launch."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

from tsfast import _compat
from tsfast.ops.core.plan import Plan

from . import stub
from .executor import Counts, Launch, execute
from .operators import Operators, Work, tensors_in, work_of


@dataclass
class Trace:
    kernels: list[tuple[Launch, Counts]] = field(default_factory=list)
    operators: list[Work] = field(default_factory=list)
    """Each of torch's own that ran beside them."""
    inner_operators: set[str] = field(default_factory=set)
    """Those that ran inside a primitive."""
    primitives: list[str] = field(default_factory=list)
    streams: set[int] = field(default_factory=set)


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
        if work := work_of(operator, arguments, result):
            trace.operators.append(work)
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
