"""CUDA graph capture over the stub driver: a replay repeats what was launched, and no Python."""

import contextlib
import ctypes
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from benchmarks.gpu_model import operators, simulation, stub

_CAPTURE_STREAM = 0x2000
# The last is the upload of a Python value, as by `torch.tensor`.
_WAITS_FOR_THE_DEVICE = (
    *("_local_scalar_dense", "nonzero", "masked_select", "equal", "is_nonzero"),
    "lift_fresh",
)


def _waits(name):
    raise RuntimeError(f"{name} waits for the device")


class Graph(TorchDispatchMode):
    """It holds every tensor of the capture, as a graph's memory pool does.

    Capturing runs, too, until `undo` takes that back.
    """

    def __init__(self):
        super().__init__()
        self._nodes = []
        self._before = {}  # By address, the bytes that each storage held when it was first seen.

    @contextlib.contextmanager
    def capturing(self, trace=None):
        """`trace` is that of `simulating`. Without one, the step must use only torch operators."""

        def run_and_note(launch, buffers, *options, execute=simulation.execute, **named):
            for address, size in buffers:
                self._remember(address, size)
            self._nodes.append(lambda: execute(launch, buffers, *options, **named))
            return execute(launch, buffers, *options, **named)

        self._generator_state = torch.get_rng_state()
        if trace:
            trace.streams.clear()
        with (
            mock.patch.object(simulation, "execute", run_and_note),
            mock.patch.object(stub.Stream, "current", _CAPTURE_STREAM),
            mock.patch.multiple(
                torch.Tensor,
                tolist=lambda _: _waits("tolist"),
                numpy=lambda _: _waits("numpy"),
                cpu=lambda _: _waits("cpu"),
            ),
            self,
        ):
            yield
        if trace:
            assert trace.streams == {_CAPTURE_STREAM}, "a launch was not on the current stream"

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if (name := operator.overloadpacket.__name__) in _WAITS_FOR_THE_DEVICE:
            _waits(name)
        # Aliases, whose shapes no later operator can change.
        arguments = tree_map_only(torch.Tensor, torch.Tensor.detach, (args, kwargs or {}))
        for address, size in _storages(arguments):
            self._remember(address, size)
        result = operator(*args, **kwargs or {})
        outputs = [tensor.detach() for tensor in operators.tensors_in(result)]
        for address, size in _storages(outputs):
            self._before.setdefault(address, b"\xff" * size)  # New memory, which holds NaN.
        launches = (
            operators.operator_bytes(operator, arguments, result) is not None
            and operator.namespace != "profiler"
            and torch.Tag.inplace_view not in operator.tags
        )

        def repeat():
            if launches:
                fresh = operators.tensors_in(operator(*arguments[0], **arguments[1]))
                for output, values in zip(outputs, fresh, strict=True):
                    output.copy_(values)

        self._nodes.append(repeat)
        return result

    def _remember(self, address, size):
        if address not in self._before:
            self._before[address] = ctypes.string_at(address, size)

    def undo(self):
        """Leaves memory and the generator as a real capture does, which computes nothing."""
        for address, content in self._before.items():
            ctypes.memmove(address, content, len(content))
        torch.set_rng_state(self._generator_state)

    @torch.no_grad()
    def replay(self):
        for node in self._nodes:
            node()


def _storages(value):
    storages = [tensor.untyped_storage() for tensor in operators.tensors_in(value)]
    return [(storage.data_ptr(), storage.nbytes()) for storage in storages]
