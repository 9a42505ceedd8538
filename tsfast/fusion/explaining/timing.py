"""Time copies of a model on an example, with and without `accelerate`."""

import copy
import statistics
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..._timing import time_in_turns
from .. import classes, routing
from ..adapters import sandbox, selection
from ..adapters.selection import Selections
from ..graph.calls import tensors_in
from .report import Timing

Example = tuple[tuple[Any, ...], dict[str, Any]]

_SECONDS, _MIN_ROUNDS = 1.0, 4


def measure(model: nn.Module, selections: Selections, example: Example) -> tuple[Timing, nn.Module]:
    """The times, and the accelerated copy, whose latest call was on the example."""
    fuses_dropout = any(classes.route_of(type(part)).fuse_dropout for part in model.modules())
    with sandbox.generators_kept(), torch.inference_mode(False):
        models = {"before": _copy(model), "after": _accelerated_copy(model, selections, False)}
        routing.unroute(models["before"])
        if model.training and not fuses_dropout:
            models["dropout"] = _accelerated_copy(model, selections, True)
        steps = {name: partial(_step, version, example) for name, version in models.items()}
        for step in steps.values():
            step()  # The first call captures the graphs.
        samples = time_in_turns(steps, _SECONDS, _MIN_ROUNDS)
    # The first round only warms up.
    median = {name: statistics.median(times[1:]) for name, times in samples.items()}
    timing = Timing(model.training, median["before"], median["after"], median.get("dropout"), ())
    return timing, models["after"]


def _copy(model: nn.Module) -> nn.Module:
    # deepcopy refuses a tensor that is part of a graph, such as a RevIN's last statistics.
    values = [value for part in model.modules() for value in vars(part).values()]
    detached = {id(t): t.detach() for t in tensors_in(values) if not t.is_leaf}
    try:
        return copy.deepcopy(model, detached)
    except Exception as error:
        raise TypeError(
            f"tsfast.explain times copies of the model, and this one cannot be copied ({error}). "
            "Leave out the example, or pass the part of the model that can."
        ) from error


def _accelerated_copy(model: nn.Module, selections: Selections, fuse_dropout: bool) -> nn.Module:
    clone = _copy(model)
    pairs = zip(model.modules(), clone.modules(), strict=True)
    for_clone = {new: selections[old] for old, new in pairs if old in selections}
    selection.install(clone, for_clone, fuse_dropout)
    return clone


def _cloned(value: Any) -> Any:
    """The model may write to its inputs."""
    if isinstance(value, Tensor):
        return value.detach().clone()
    if type(value) is dict:
        return {key: _cloned(item) for key, item in value.items()}
    return type(value)(map(_cloned, value)) if type(value) in (tuple, list) else value


def _step(model: nn.Module, example: Example) -> None:
    args, kwargs = _cloned(example)
    with torch.set_grad_enabled(model.training):
        outputs = [y for y in tensors_in(model(*args, **kwargs)) if y.requires_grad]
    model.zero_grad()
    torch.autograd.backward(outputs, [torch.ones_like(y) for y in outputs])
