"""Shows what a call asks of torch, and makes a CPU `start` act like one on a GPU."""

import contextlib
from unittest import mock

import torch
import torch._dynamo  # It copies Tensor's attributes on import, and must not see a patched one.
from torch.utils._python_dispatch import TorchDispatchMode


@contextlib.contextmanager
def operators_run():
    """Yields a list that gets the name of each operator, views aside."""
    names = []

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            if not operator.is_view:
                names.append(operator.name())
            return operator(*args, **(kwargs or {}))

    with Recorder():
        yield names


def start_unread():
    """A context in which the host does not take an integer tensor for one that it can read."""
    is_cpu = property(lambda tensor: tensor.device.type == "cpu" and tensor.dtype != torch.int64)
    return mock.patch.object(torch.Tensor, "is_cpu", is_cpu)
