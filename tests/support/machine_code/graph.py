"""CUDA graph capture over the stub driver: a replay repeats what was launched, and no Python."""

import contextlib
from unittest import mock

import torch

from benchmarks.gpu_model import simulation, stub

_CAPTURE_STREAM = 0x2000
_WAITS_FOR_THE_DEVICE = "_local_scalar_dense", "nonzero", "masked_select", "equal", "is_nonzero"


class Graph:
    """It holds every tensor of the capture, as a graph's memory pool does. Capturing runs, too."""

    def __init__(self):
        self._nodes = []

    @contextlib.contextmanager
    def capturing(self, trace):
        def run_and_note(launch, buffers, execute=simulation.execute):
            self._nodes.append(lambda: execute(launch, buffers))
            return execute(launch, buffers)

        trace.streams.clear()
        with (
            mock.patch.object(simulation, "execute", run_and_note),
            mock.patch.object(stub.Stream, "current", _CAPTURE_STREAM),
            mock.patch.object(torch.Tensor, "tolist", side_effect=AssertionError("tolist waits")),
            simulation.Operators(self._note),
        ):
            yield
        assert trace.streams == {_CAPTURE_STREAM}, "a launch was not on the current stream"

    def _note(self, operator, arguments, result):
        name = operator.overloadpacket.__name__
        assert name not in _WAITS_FOR_THE_DEVICE, f"{name} waits for the device"
        launches = simulation.operator_bytes(operator, arguments, result) is not None
        outputs = [tensor.detach() for tensor in simulation.tensors_in(result)]

        def repeat():
            if launches:
                fresh = simulation.tensors_in(operator(*arguments[0], **arguments[1] or {}))
                for output, values in zip(outputs, fresh, strict=True):
                    output.copy_(values)

        self._nodes.append(repeat)

    @torch.no_grad()
    def replay(self):
        for node in self._nodes:
            node()
