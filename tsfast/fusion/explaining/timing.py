"""Time copies of a model on an example, with and without `accelerate`."""

import copy
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .. import classes, routing
from ..adapters import probe, sandbox, vetting
from ..adapters.vetting import Verdicts
from ..fused_graph import now
from .report import Timing

Call = tuple[tuple[Any, ...], dict[str, Any]]

_SECONDS, _LEAST_TURNS = 1.0, 3


def measure(model: nn.Module, verdicts: Verdicts, example: Call) -> tuple[Timing, nn.Module]:
    """The times, and the accelerated copy, whose latest call was on the example."""
    flagged = any(classes.route_of(type(part)).fuse_dropout for part in model.modules())
    with sandbox.generators_kept(), torch.inference_mode(False):
        models = [_copy(model), _accelerated_copy(model, verdicts, False)]
        routing.unroute(models[0])
        if model.training and not flagged:
            models.append(_accelerated_copy(model, verdicts, True))
        before, after, *with_dropout = _race([partial(_step, m, example) for m in models])
    return Timing(model.training, before, after, next(iter(with_dropout), None), ()), models[1]


def _copy(model: nn.Module) -> nn.Module:
    # deepcopy refuses a tensor that is part of a graph, such as a RevIN's last statistics.
    values = [value for part in model.modules() for value in vars(part).values()]
    detached = {id(t): t.detach() for t in probe.tensors_in(values) if not t.is_leaf}
    try:
        return copy.deepcopy(model, detached)
    except Exception as error:
        raise TypeError(
            f"tsfast.explain times copies of the model, and this one cannot be copied ({error}). "
            "Leave out the example, or pass the part of the model that can."
        ) from error


def _accelerated_copy(model: nn.Module, verdicts: Verdicts, fuse_dropout: bool) -> nn.Module:
    twin = _copy(model)
    pairs = zip(model.modules(), twin.modules(), strict=True)
    vetting.enact(twin, {new: verdicts[old] for old, new in pairs if old in verdicts}, fuse_dropout)
    return twin


def _cloned(value: Any) -> Any:
    """The model may write to its inputs."""
    if isinstance(value, Tensor):
        return value.detach().clone()
    if type(value) is dict:
        return {key: _cloned(item) for key, item in value.items()}
    return type(value)(map(_cloned, value)) if type(value) in (tuple, list) else value


def _forward(model: nn.Module, example: Call) -> Any:
    args, kwargs = _cloned(example)
    with torch.set_grad_enabled(model.training):
        return model(*args, **kwargs)


def _step(model: nn.Module, example: Call) -> None:
    outputs = [y for y in probe.tensors_in(_forward(model, example)) if y.requires_grad]
    model.zero_grad()
    torch.autograd.backward(outputs, [torch.ones_like(y) for y in outputs])


def _race(runs: list[Callable[[], None]]) -> list[float]:
    """Median times, from turns in which the runs alternate, after two that capture and warm up."""
    times: list[list[float]] = [[] for _ in runs]
    for run in runs:
        run()
    deadline = now() + _SECONDS
    while len(times[0]) <= _LEAST_TURNS or now() < deadline:
        for run, samples in zip(runs, times, strict=True):
            start = now()
            run()
            samples.append(now() - start)
    return [statistics.median(samples[1:]) for samples in times]
