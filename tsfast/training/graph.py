"""Replays a training step as a CUDA graph, which the host launches in one call."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .. import backends

Step = Callable[[Tensor], Tensor]


def has_graphs(device: torch.device) -> bool:
    return device.type == "cuda"


class CaptureError(Exception):
    """The step's Python has run, wholly or in part, but nothing has changed on the device."""


class _Captured(NamedTuple):
    graph: "torch.cuda.CUDAGraph"
    indices: Tensor  # what a replay reads
    result: Tensor  # what it writes


class StepGraphs:
    """A graph for each size of step: the full one, and the short one that ends an epoch.

    A replay runs no Python, so all that changes between steps must be a tensor on the device that
    is updated in place.
    """

    def __init__(self, device: torch.device) -> None:
        self._device, self._stream = device, torch.cuda.Stream(device)
        self._warm: set[tuple[int, int]] = set()
        self._captured: dict[int, _Captured] = {}

    def run(self, step: Step, indices: Tensor) -> Tensor:
        """`step(indices)`. The step is not kept: a cycle would hold on to the graphs' memory."""
        size = len(indices)
        # After a back end has failed, the next one's kernels are still to be compiled and checked.
        if (kind := (size, backends.failures())) not in self._warm:
            self._warm.add(kind)
            self._captured.clear()  # An eager step may not fit beside a graph's memory.
            return self._warm_up(step, indices)
        if size not in self._captured:
            self._captured[size] = self._capture(step, indices.clone())
        captured = self._captured[size]
        captured.indices.copy_(indices)
        captured.graph.replay()
        return captured.result.clone()

    def _warm_up(self, step: Step, indices: Tensor) -> Tensor:
        """Compiles kernels, and makes the optimiser's state and the capture stream's workspaces."""
        current = torch.cuda.current_stream(self._device)
        self._stream.wait_stream(current)
        with torch.cuda.stream(self._stream):
            result = step(indices)
        current.wait_stream(self._stream)
        return result

    def _capture(self, step: Step, indices: Tensor) -> _Captured:
        graph = torch.cuda.CUDAGraph()
        # The graphs can share memory, because each result is copied before the next replay.
        pool = next((other.graph.pool() for other in self._captured.values()), None)
        try:
            with (
                torch.cuda.stream(self._stream),  # A failed capture does not restore the stream.
                # The caller's other threads may go on using the GPU.
                torch.cuda.graph(graph, pool, self._stream, capture_error_mode="thread_local"),
            ):
                return _Captured(graph, indices, step(indices))
        except RuntimeError as error:
            # Some releases of torch leave the generator in capture mode, but not a copy of it.
            generator = torch.cuda.default_generators[self._stream.device_index]
            generator.graphsafe_set_state(generator.clone_state())
            # The error that ends a broken capture only points to the one before it.
            raise CaptureError(str(error.__context__ or error).partition("\n")[0]) from error
