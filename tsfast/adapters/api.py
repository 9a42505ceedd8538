"""`accelerate`, `explain` and `restore`."""

from collections.abc import Iterator
from typing import TypeVar

import torch
from torch import nn

from ..backends import BackendError, decide
from ..nn import PatchMixerLayer
from . import hints, swap
from .base import Adapter
from .report import Entry, Report, Status
from .vetting import NATIVE_LAYERS, Verdict, vet

Model = TypeVar("Model", bound=nn.Module)


def accelerate(model: Model, *, fuse_dropout: bool = False) -> Model:
    """Make the RevIN, patch embedding and mixer layers of `model` use fused ops, in place.

    A layer is fused only if it agrees with its replacement on probe inputs, in values and
    gradients. Modules, parameters and `state_dict` keys stay the same objects and names.

    `fuse_dropout` also fuses the dropout that follows a patch embedding, until `restore`. That
    trains faster, with masks of the same distribution, but a seed then gives other masks.
    """
    _require_module(model, "accelerate")
    for layer, verdict in vet(model).items():
        if verdict.refusal is None and not swap.installed_adapter(layer):
            swap.install(layer, verdict.adapter)
        if fuse_dropout and swap.installed_adapter(layer):
            vars(layer)["_tsfast_fuse_dropout"] = True
    return model


def restore(model: Model) -> Model:
    """Undo `accelerate`, in place. Whatever the model has learnt since is kept."""
    _require_module(model, "restore")
    layers = {path: m for path, m in model.named_modules() if swap.installed_adapter(m)}
    for path, layer in layers.items():
        if swap.is_wrapped(layer):
            raise RuntimeError(
                f"cannot restore {path or 'the model'}: it became a {type(layer).__name__} after "
                "accelerate(). Remove that parametrization or wrapper first. Nothing was changed."
            )
    for layer in layers.values():
        swap.uninstall(layer)
    return model


def explain(model: nn.Module) -> Report:
    """List what is fused in `model`, what could be, and what is left and why. Changes nothing."""
    _require_module(model, "explain")
    verdicts = vet(model)
    return Report(
        tuple(
            Entry(path, type(module).__name__, *finding)
            for path, module in model.named_modules()
            for finding in _findings(module, verdicts.get(module))
        )
    )


def _findings(module: nn.Module, verdict: Verdict | None) -> Iterator[tuple[Status, str, str]]:
    if isinstance(module, NATIVE_LAYERS):
        yield *_standing(module, None), ""
    elif verdict is None:
        for reason, edit in hints.advise(module):
            yield "left", reason, edit
    elif verdict.refusal is not None:
        edit = hints.patching_edit(module) if verdict.adapter._delegates else ""
        advice = ". In place of its pad, unfold and projection:" if edit else ""
        yield "left", verdict.refusal + advice, edit
    else:
        yield *_standing(module, verdict.adapter), ""


def _standing(module: nn.Module, adapter: Adapter | None) -> tuple[Status, str]:
    """How a tsfast layer, or one that has passed its adapter's probes, would run right now."""
    example = _example_tensor(module)
    obstacle = module._obstacle() if isinstance(module, PatchMixerLayer) else None
    try:
        backend, reason = decide((example,), obstacle)
    except BackendError as error:
        return "left", str(error)
    if adapter is None and backend == "reference":
        return "left", f"a tsfast layer on the reference back end: {reason}"
    if adapter is None:
        return "fused", f"a tsfast layer on the {backend} back end"
    if idle := swap.idle_reason(example):
        return "left", f"it runs its own code for now: {idle}"
    status: Status = "fused" if swap.installed_adapter(module) else "fusable"
    return status, f"{type(adapter).__name__} on the {backend} back end"


def _example_tensor(module: nn.Module) -> torch.Tensor:
    """A tensor like the layer's inputs, as far as its parameters and last statistics tell."""
    statistics = (getattr(module, name, None) for name in ("stdev", "batch_std"))
    for tensor in (*module.parameters(), *statistics):
        if isinstance(tensor, torch.Tensor):
            return tensor
    return torch.empty(1)


def _require_module(model: object, function: str) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"tsfast.{function} takes a torch.nn.Module, not {type(model).__name__}. Pass the "
            "network inside it: each of `.models` of a NeuralForecast, or `.model` of a darts "
            "model, which exists once fitting has begun."
        )
