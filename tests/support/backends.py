"""Forces one back end, counts its launches, and makes stray reads and writes show."""

import contextlib
import dataclasses
import functools
import os
from collections import Counter
from unittest import mock

import pytest
import torch

import tsfast
from tsfast import _compat, backends
from tsfast.backends import cpu

_ALL = "reference,cpu-baseline,cpu-avx2,cpu-avx512,triton,cuda"
LABELS = (os.environ.get("TSFAST_TEST_BACKENDS") or _ALL).split(",")

_GUARD_BYTES, _GUARD_VALUE = 256, 0xA5


@dataclasses.dataclass
class Backend:
    name: str
    device: torch.device
    replayed: bool = False
    launches: Counter = dataclasses.field(default_factory=Counter)
    must_launch: bool = True

    @property
    def fused(self):
        return self.name != "reference"

    @property
    def simulated(self):
        """Whether GPU kernels are running on the CPU, hundreds of times slower."""
        return self.name in ("triton", "cuda") and self.device.type == "cpu"

    def sweep(self, full, reduced):
        """What to loop over: less where it is slow, or where there are no tails to get wrong."""
        return reduced if self.simulated or not self.fused else full

    def skip(self, reason):
        self.must_launch = False
        pytest.skip(reason)

    def randn(self, *shape, **options):
        return torch.randn(*shape, device=self.device, **options)

    @contextlib.contextmanager
    def no_launch(self):
        """For a call that must not reach a kernel. It excuses the test from running one."""
        before, self.must_launch = self.launches.copy(), False
        yield
        assert self.launches == before, "a kernel ran"


@contextlib.contextmanager
def using_threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def absent_hardware(label):
    """The one excuse for a skip. A back end that was not built fails its tests."""
    instruction_set = label.partition("-")[2]
    if instruction_set.startswith("avx") and not cpu.missing:
        return None if instruction_set in cpu.instruction_sets else f"this CPU has no {label[4:]}"
    return None


@contextlib.contextmanager
def activate(label):
    name, _, variant = label.partition("-")
    on_gpu = name in ("triton", "cuda") and torch.cuda.is_available()
    device = torch.device("cuda", 0) if on_gpu else torch.device("cpu")
    backend = Backend(name, device, replayed=variant == "replayed")
    with contextlib.ExitStack() as stack:
        for context in _contexts(backend, variant):
            stack.enter_context(context)
        yield backend


def _contexts(backend, variant):
    yield _uninitialised_memory_as_nan()
    if backend.name in ("triton", "cuda"):
        yield torch.backends.cudnn.flags(enabled=True, allow_tf32=False)
    if backend.name == "cpu":
        assert not cpu.missing, cpu.missing
        yield _replayed() if backend.replayed else _instruction_set(variant or cpu.instruction_set)
    elif backend.name == "cuda" and backend.simulated:
        from tests.support.cuda_emulation import emulated

        yield emulated()
    elif backend.simulated:
        _speed_up_triton()
    if backend.fused:
        yield _watching(backend)
    yield tsfast.use_backend(backend.name)


@contextlib.contextmanager
def _uninitialised_memory_as_nan():
    """In deterministic mode, `torch.empty` gives NaN: outputs and workspaces alike."""
    before = torch.are_deterministic_algorithms_enabled()
    warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
    # The public switch imports the compiler, which takes seconds.
    torch._C._set_deterministic_algorithms(True, warn_only=True)
    try:
        yield
    finally:
        torch._C._set_deterministic_algorithms(before, warn_only=warn_only)


@contextlib.contextmanager
def _instruction_set(name):
    cpu.extension.poison_workspaces(True)
    try:
        with mock.patch.object(cpu, "instruction_set", name):
            yield
    finally:
        cpu.extension.poison_workspaces(False)


def _replayed():
    from tests.support.cross.replay import remote_kernels

    return mock.patch.object(cpu, "kernels", remote_kernels)


@functools.cache
def _speed_up_triton():
    from tests.support.triton.interpreter import speed_up

    speed_up()


@contextlib.contextmanager
def _watching(backend):
    module = backends.FUSED[backend.name]
    genuine = module.kernels

    class Counting:
        def __getattr__(self, name):
            backend.launches[name] += 1
            return getattr(genuine(), name)

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(module, "kernels", Counting))
        # A guard band would hide from AddressSanitizer what it can find in the C++ kernels.
        if backend.name != "cpu":
            stack.enter_context(guarded_outputs())
        yield


@contextlib.contextmanager
def guarded_outputs():
    """Each output is followed by a band of bytes that must keep their value."""
    bands = []

    def with_band(device, shape, strides, dtype):
        output = torch.empty_strided(shape, strides, dtype=dtype, device=device)
        storage = output.untyped_storage()
        size = storage.nbytes()
        storage.resize_(size + _GUARD_BYTES)
        band = output.new_empty(0, dtype=torch.uint8).set_(storage, size, (_GUARD_BYTES,))
        bands.append((tuple(output.shape), band.fill_(_GUARD_VALUE)))
        return output

    with mock.patch.object(
        _compat, "allocator", lambda device: functools.partial(with_band, device)
    ):
        yield
    overrun = {shape for shape, band in bands if (band != _GUARD_VALUE).any()}
    assert not overrun, f"a kernel wrote past the end of an output of {overrun}"
