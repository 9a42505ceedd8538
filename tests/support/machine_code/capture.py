"""Stands in for the capture of `torch.cuda`, so that the training loop uses graphs on the CPU."""

import contextlib
from unittest import mock

import torch
from torch.optim.optimizer import register_optimizer_step_pre_hook

from tsfast import _compat, backends
from tsfast.functional import _selective
from tsfast.training import graph as step_graphs

from .graph import Graph


class Gpu:
    """Tells what the loop did with its graphs, and keeps torch's rules for streams and captures."""

    def __init__(self, trace):
        self.captures = self.replays = 0
        self.pools = []
        self.stream = self.default_stream = self.new_stream()
        self.generator = mock.Mock()
        self._trace, self._capturing = trace, False

    def new_stream(self, device=None):
        return mock.Mock(device_index=0)

    def new_graph(self):
        graph = Graph()

        def replay():
            self.replays += 1
            graph.replay()

        return mock.Mock(recorder=graph, replay=replay)

    @contextlib.contextmanager
    def on_stream(self, stream):
        with mock.patch.object(self, "stream", stream):
            yield

    @contextlib.contextmanager
    def capture(self, graph, pool, stream, capture_error_mode):
        self.captures += 1
        self.pools.append(pool)
        self.stream, outer = stream, self.stream
        try:
            with mock.patch.object(self, "_capturing", True), graph.recorder.capturing(self._trace):
                yield
        except RuntimeError:
            raise RuntimeError("operation failed due to a previous error during capture")  # noqa: B904
        finally:
            graph.recorder.undo()
        self.stream = outer  # As in torch, only after a capture that succeeded.

    def is_capturing(self):
        return self._capturing

    def check_optimizer(self, optimizer, *_):
        """Torch raises for a step in a capture without the flag, and warns for the reverse."""
        assert all(group["capturable"] == self._capturing for group in optimizer.param_groups)


@contextlib.contextmanager
def as_on_a_gpu(trace=None):
    """`trace` is that of `simulating`. Without one, use the reference back end."""
    gpu = Gpu(trace)
    with (
        mock.patch.object(step_graphs, "has_graphs", lambda device: True),
        mock.patch.multiple(
            torch.cuda,
            Stream=gpu.new_stream,
            stream=gpu.on_stream,
            current_stream=lambda device=None: gpu.stream,
            CUDAGraph=gpu.new_graph,
            graph=gpu.capture,
            default_generators=(gpu.generator,),
        ),
        mock.patch.object(_compat, "in_graph_capture", gpu.is_capturing),
        # The selective loss cannot read `start` from the host.
        mock.patch.object(
            _selective, "backends", mock.Mock(wraps=backends, is_plain=lambda tensor: False)
        ),
        register_optimizer_step_pre_hook(gpu.check_optimizer),
    ):
        yield gpu
