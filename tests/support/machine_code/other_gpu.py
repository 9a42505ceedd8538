"""A call on tensors of one GPU while another is current, as in a model that spans several."""

import contextlib
from unittest import mock

import torch
import triton

import tsfast
from benchmarks.gpu_model import simulation, stub

_OWN, _OTHER = 0, 1


def other_gpu(backend):
    """A repeat is replayed on its tensors' GPU and stream, and the other GPU stays current."""
    if backend != "triton":
        return "does not apply"
    current, launched_on, execute = [_OTHER], [], simulation.execute

    @contextlib.contextmanager
    def make_current(device):
        current.append(device)
        yield
        current.pop()

    def note_device(*args):
        launched_on.append(current[-1])
        return execute(*args)

    stub.start_triton()
    run = triton.JITFunction.run
    with (
        simulation.simulating(backend, processors=2) as trace,
        mock.patch.object(simulation, "execute", note_device),
        mock.patch.object(triton.JITFunction, "run", autospec=True, side_effect=run) as binding,
        mock.patch.multiple(
            triton.runtime.driver.active,
            get_current_device=lambda: current[-1],
            get_current_stream=lambda device: stub.Stream.current + device,
        ),
        mock.patch.multiple(
            torch.cuda, device=make_current, device_of=lambda tensor: make_current(_OWN)
        ),
    ):
        for a, b in torch.randn(3, 2, 2, 16, 4):
            binding.reset_mock()
            launched_on.clear()
            found = tsfast.functional.masked_mse(a, b)
            torch.testing.assert_close(found, torch.nn.functional.mse_loss(a, b))
    assert binding.call_count == 0, f"{binding.call_count} launches were not replayed"
    assert set(launched_on) == {_OWN}
    assert trace.streams == {stub.Stream.current + _OWN}
    assert current == [_OTHER]
