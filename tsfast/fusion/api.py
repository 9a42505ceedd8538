"""`accelerate`, `explain` and `restore`."""

from typing import Any, TypeVar

from torch import nn

from . import classes, routing
from .adapters import selection
from .explaining.findings import report_on
from .explaining.report import Report

Model = TypeVar("Model", bound=nn.Module)


def accelerate(model: Model, *, fuse_dropout: bool = False) -> Model:
    """Make `model` use fused ops, in place, with the same results. Returns the model.

    Its first call is captured as a graph, which takes a second or more, and patterns in that graph
    are replaced by kernels. What cannot be captured safely runs its own code. Modules, parameters
    and `state_dict` keys stay the same objects and names.

    Args:
        model: Any module. Call this again after adding layers to it.
        fuse_dropout: Also fuse dropout, until `restore`. That trains much faster, with masks of
            the same distribution, but a seed then gives other masks.
    """
    _require_module(model, "accelerate")
    selection.install(model, selection.select_adapters(model), bool(fuse_dropout))
    return model


def restore(model: Model) -> Model:
    """Undo `accelerate`, in place, and return the model. Whatever it has learnt since is kept."""
    _require_module(model, "restore")
    for path, module in model.named_modules():
        if classes.is_wrapped(type(module)):
            raise RuntimeError(
                f"cannot restore {path or 'the model'}: it became a {type(module).__name__} after "
                "accelerate(). Remove that parametrization or wrapper first. Nothing was changed."
            )
    routing.unroute(model)
    return model


def explain(model: nn.Module, *args: Any, **kwargs: Any) -> Report:
    """Report what is fused in `model`, what is left and why, and where the time goes.

    It describes the model's latest call, and before any it predicts. Given the arguments of an
    example call, it runs and times copies of the model instead, with and without `accelerate`: a
    forward pass in eval mode, and the backward pass too in training mode. It changes nothing.
    """
    _require_module(model, "explain")
    return report_on(model, (args, kwargs) if args or kwargs else None)


def _require_module(model: object, function: str) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"tsfast.{function} takes a torch.nn.Module, not {type(model).__name__}. Pass the "
            "network inside it: each of `.models` of a NeuralForecast, or `.model` of a darts "
            "model, which exists once fitting has begun."
        )
