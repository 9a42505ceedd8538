"""`accelerate`, `explain` and `restore`."""

from typing import Any, TypeVar

from torch import nn

from . import classes, routing
from .adapters import selection
from .explaining.findings import report_on
from .explaining.report import Report

Model = TypeVar("Model", bound=nn.Module)


def accelerate(model: Model, *, fuse_dropout: bool = False) -> Model:
    """Make a model use fused ops, in place, with the same results up to rounding.

    The model's first call is captured as a graph, which takes a second or more, and kernels replace
    the patterns in it that they know. A module that cannot be captured safely runs its own code.
    Modules, parameters and `state_dict` keys stay the same objects and names.

    Args:
        model: Any module. Accelerate it again after adding layers to it.
        fuse_dropout: Let the kernels draw dropout masks of their own, until `restore`. These have
            the same distribution, but a seed then gives other masks than in the stock model. It is
            a little faster on a CPU, and it is the only way to fuse dropout on a GPU.

    Returns:
        The same model.

    Raises:
        TypeError: `model` is not a `torch.nn.Module`.

    Examples:
        >>> model = torch.nn.Conv1d(16, 16, 25, padding="same", groups=16)
        >>> x = torch.randn(8, 16, 96)
        >>> expected = model(x)
        >>> model = tsfast.accelerate(model)
        >>> torch.allclose(model(x), expected, atol=1e-5)
        True
    """
    _require_module(model, "accelerate")
    selection.install(model, selection.select_adapters(model), bool(fuse_dropout))
    return model


def restore(model: Model) -> Model:
    """Undo `accelerate`, in place. The model keeps whatever it has learnt since.

    Args:
        model: Any module. Layers that are not accelerated stay as they are.

    Returns:
        The same model, whose layers have their own classes again.

    Raises:
        TypeError: `model` is not a `torch.nn.Module`.
        RuntimeError: An accelerated layer has since been given another class, as a parametrization
            does. Nothing is changed then.
    """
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
    """Report what is fused in a model, what is left and why, and where the time goes.

    The report describes the accelerated model's latest call. Before any call, it is a prediction
    from the model's layers. Given the arguments of an example call, `explain` instead runs and
    times copies of the model, with and without `accelerate`: a forward pass in eval mode, and the
    backward pass too in training mode. The model itself never changes, but its hooks run on the
    copies.

    Args:
        model: Any module, accelerated or not.
        *args: The positional arguments of an example call.
        **kwargs: The keyword arguments of an example call.

    Returns:
        A `Report`. Print it, or iterate over its entries.

    Raises:
        TypeError: `model` is not a `torch.nn.Module`, or there is an example and the model cannot
            be copied.

    Examples:
        >>> model = torch.nn.Sequential(torch.nn.Conv1d(16, 16, 25, groups=16), torch.nn.Tanh())
        >>> report = tsfast.explain(model)
        >>> [(entry.path, entry.layer, entry.status) for entry in report]
        [('0', 'Conv1d', 'fusable')]
        >>> report.is_prediction
        True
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
