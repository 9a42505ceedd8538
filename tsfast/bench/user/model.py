"""Times a user's model: eager, compiled, accelerated, and compiled with tsfast's kernels."""

import copy
import dataclasses
import importlib
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._timing import Call, now
from ...fusion import accelerate, explain, restore
from .. import gpu
from ..measure import Result
from ..passes import noise_like
from ..progress import Show
from ..roofline import yardsticks
from ..timing import timings
from ..values import GRADIENT, MismatchError, half_the_digits, largest_error
from .calling import blaming

_COPIED_BYTES = 2**24
PASSES = {"eval": "inference", "train": "training"}
_VERSIONS: dict[str, Callable[[nn.Module], Any]] = {
    "eager": lambda model: model,
    "compile": partial(torch.compile, dynamic=False),
    "accelerate": accelerate,
    "both": partial(torch.compile, dynamic=False, backend="tsfast"),
}


class Subject(NamedTuple):
    """A private copy of the user's model, without tsfast, and the arguments of one call."""

    model: nn.Module
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @property
    def tensors(self) -> list[Tensor]:
        return _tensors((self.args, self.kwargs))

    @property
    def device(self) -> str:
        return str([*self.model.parameters(), *self.tensors][0].device)

    @property
    def dtype(self) -> torch.dtype:
        """The coarsest among the parameters and the arguments."""
        found = [*self.model.parameters(), *self.tensors, torch.empty(0, dtype=torch.float64)]
        floats = [tensor.dtype for tensor in found if tensor.is_floating_point()]
        return max(floats, key=lambda dtype: torch.finfo(dtype).eps)

    def identity(self) -> Result:
        """What a stored result must have in common with this one, to be compared with it."""
        shapes = " ".join(str(list(tensor.shape)).replace(" ", "") for tensor in self.tensors)
        settings = f"{shapes} {str(self.dtype).removeprefix('torch.')}"
        return {"name": type(self.model).__name__, "op": "model", "settings": settings}


def _tensors(value: Any) -> list[Tensor]:
    """Those in nested sequences, dicts and dataclasses."""
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, tuple | list):
        return [tensor for part in value for tensor in _tensors(part)]
    return [value] if isinstance(value, Tensor) else []


def subject_of(model: Any, example: Any, device: str | None, dtype: torch.dtype | None) -> Subject:
    """`model` is a module, or a function that returns `(model, example_args)`."""
    if not isinstance(model, nn.Module):
        name = getattr(model, "__name__", "the function")
        if example is not None:
            raise ValueError(f"example_args is for a torch.nn.Module: wrap {name} in one")
        with blaming(f"{name}()"):
            built = model()
        is_pair = isinstance(built, tuple | list) and len(built) == 2
        if not is_pair or not isinstance(built[0], nn.Module):
            kinds = [type(one).__name__ for one in (built if is_pair else [built])]
            raise ValueError(
                f"{name}() returned {' and '.join(kinds)}: it must return (model, example_args), "
                "a torch.nn.Module and the arguments of one call"
            )
        model, example = built
    if not _tensors(example):
        raise ValueError(
            "example_args holds no tensor: give a tensor, a tuple of the model's arguments, or a "
            "dict of its keywords"
        )

    with blaming("copy.deepcopy(model)"):
        model = restore(copy.deepcopy(model)).to(device, dtype)
    moved = {  # deepcopy takes these as the tensors' copies, wherever they lie.
        id(tensor): tensor.detach().to(device, dtype if tensor.is_floating_point() else None)
        for tensor in _tensors(example)
    }
    with blaming("copy.deepcopy(example_args)"):
        example = copy.deepcopy(example, moved)
    if isinstance(example, Mapping):
        return Subject(model, (), dict(example))
    return Subject(model, tuple(example) if isinstance(example, tuple | list) else (example,), {})


class _Version:
    """One way to run its own copy of the model."""

    def __init__(self, subject: Subject, convert: Callable[[nn.Module], Any]) -> None:
        self.model, self.args, self.kwargs = copy.deepcopy(subject)
        self.converted = convert(self.model)
        self._noise: list[Tensor] = []

    def run(self) -> list[Tensor]:
        """A forward pass and, in training mode, a backward pass from every output."""
        with torch.set_grad_enabled(self.model.training):
            outputs = _tensors(self.converted(*self.args, **self.kwargs))
        if learnt := [output for output in outputs if output.requires_grad]:
            self._noise = self._noise or [noise_like(output) for output in learnt]
            self.model.zero_grad()
            torch.autograd.backward(learnt, self._noise)
        return outputs

    def values(self, seed: int) -> dict[str, Tensor]:
        torch.manual_seed(seed)
        found = {f"output {index}": output for index, output in enumerate(self.run())}
        found |= {
            GRADIENT + k: v.grad for k, v in self.model.named_parameters() if v.grad is not None
        }
        found |= dict(self.model.named_buffers())
        real = {
            k: torch.view_as_real(v.resolve_conj()) if v.is_complex() else v
            for k, v in found.items()
        }
        return {k: v.detach().nan_to_num(torch.nan, 0, 0) for k, v in real.items() if v.numel()}


def measure(
    subject: Subject,
    modes: Sequence[str],
    tf32: bool,
    show: Show,
    *,
    compiled: bool,
    seconds: float,
    is_surprising: Callable[[Result], bool],
) -> Result:
    """Checks every version's values, and then times them in turns."""
    importlib.import_module("torch._dynamo")  # Or whichever came first would be charged for it.
    torch.compiler.reset()  # A model that has met the limit on recompilations would run eagerly.
    names = [name for name in _VERSIONS if compiled or name in ("eager", "accelerate")]
    result: Result = subject.identity() | {"passes": {}}
    with gpu.tf32(tf32):
        for done, mode in enumerate(modes):
            subject.model.train(mode == "train")
            label = PASSES[mode]
            progress = partial(show, done, label)
            versions = {name: _Version(subject, _VERSIONS[name]) for name in names}
            figures = _check(subject, versions, tf32, progress)
            if not figures:
                continue
            progress("timing")
            calls: dict[str, Call] = {name: versions[name].run for name in figures["error"]}
            for call in calls.values():
                call()  # An accelerated model times its own second call.
            turns = calls | yardsticks(_COPIED_BYTES, subject.device)
            timed = timings(turns, seconds * len(calls), subject.device)
            if is_surprising(result | {"passes": {label: timed}}):
                timed = timings(turns, seconds * len(calls), subject.device)
            peaks = {name: _peak_bytes(versions[name], subject.device) for name in calls}
            report = str(explain(versions["accelerate"].model))
            result["passes"][label] = timed | figures | {"peak_bytes": peaks, "explain": report}
    if not result["passes"]:
        raise ValueError("no output of the model has a gradient: time it with --mode eval")
    return result


def _check(
    subject: Subject, versions: dict[str, _Version], tf32: bool, progress: Callable[[str], None]
) -> dict[str, Any]:
    """The first call's time and the largest error of each version that runs.

    Inductor draws other random numbers than eager PyTorch, so where the model draws any, the
    compiled versions' errors are None. There are no figures if there is nothing to train.
    """
    how = " as keywords (put a dict in a tuple to pass it whole)" if subject.kwargs else ""
    with blaming(f"the model's call on example_args{how}"):
        expected, reseeded = (_Version(subject, _VERSIONS["eager"]).values(n) for n in (0, 1))
    if "output 0" not in expected:
        raise ValueError("the model returns no tensor: return one, or a tuple or a dict of them")
    if nan := [name for name, value in expected.items() if value.isnan().any()]:
        raise ValueError(f"eager PyTorch gives NaN in {nan[0]}: choose other example_args")
    if subject.model.training and not any(name.startswith(GRADIENT) for name in expected):
        return {}
    limit = half_the_digits(subject.dtype, tf32)
    is_random = largest_error(reseeded, expected)[0] > limit / 100
    first_calls, errors = {}, dict[str, float | None]()
    for name, version in versions.items():
        progress(f"first call of {name}")
        is_compiled, began = name in ("compile", "both"), now()
        try:
            with blaming(name):
                found = version.values(0)
        except ValueError as failure:
            if not is_compiled:
                raise
            warnings.warn(f"{failure}. It is left out.", stacklevel=1)
            continue
        first_calls[name] = now() - began
        error, where = largest_error(found, expected)
        errors[name] = None if is_random and is_compiled else error
        if (errors[name] or 0) > limit:
            fault = f"{name} differs from eager PyTorch in {where} by {error:.1e}, over {limit:.1e}"
            if name == "accelerate" or (name == "both" and (errors.get("compile") or 0) <= limit):
                raise MismatchError(
                    f"{fault}, so nothing was timed. Unless the model draws random numbers outside "
                    "torch, this is a fault in tsfast: please report it."
                )
            warnings.warn(f"{fault}. It is timed all the same.", stacklevel=1)
    return {"first_call_seconds": first_calls, "error": errors}


def _peak_bytes(version: _Version, device: str) -> int:
    """The most that torch allocates during a pass, beyond the model and its arguments."""
    version.model.zero_grad()
    if gpu.is_gpu(device):
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        version.run()
        return torch.cuda.max_memory_allocated(device) - before
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # Or the profiler logs each start and stop.
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        version.run()
    recorded: Any = profile.kineto_results
    peak = held = 0
    for event in sorted(recorded.events(), key=lambda event: event.start_ns()):
        if event.name() == "[memory]":
            held += event.nbytes()
            peak = max(peak, held)
    return peak
