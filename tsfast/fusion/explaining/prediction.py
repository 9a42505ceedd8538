"""What can be said of a model from its modules alone. Sizes and inline code need a call."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ... import backends
from ...nn import PatchMixerLayer
from .. import classes
from ..adapters.selection import Selections


class Finding(NamedTuple):
    """Whether a kernel serves the layer at `path`. `reason` says which, or why none does."""

    path: str
    runs_kernel: bool
    reason: str


def of_layers_with_own_kernels(model: nn.Module, selections: Selections) -> Iterator[Finding]:
    """tsfast's layers and those with a user's adapter, which run a kernel at any size."""
    for path, module in model.named_modules():
        if isinstance(module, classes.NATIVE_LAYERS):
            obstacle = module._obstacle() if isinstance(module, PatchMixerLayer) else None
            yield _predict(path, "a tsfast layer", _likely_input(module, model), obstacle)
        elif selected := selections.get(module):
            finding = _predict(path, selected.adapter.__name__, _likely_input(module, model))
            yield Finding(path, False, selected.refusal) if selected.refusal else finding


def of_stock_layers(model: nn.Module, selections: Selections) -> Iterator[Finding]:
    served = {part for layer, v in selections.items() if not v.refusal for part in layer.modules()}
    reachable = set(classes.reachable(model)) - served
    for path, module in model.named_modules():
        if module in reachable and (label := _likely_op(module)):
            op = "dropout" if label == "gelu" else label  # Its kernel applies the activation.
            x = _likely_input(module, model)
            if x.is_cpu or backends.has_kernel(op, "triton"):
                yield _predict(path, label, x)
            else:
                yield Finding(path, False, f"{label} has a kernel only for the CPU")


def _likely_op(module: nn.Module) -> str | None:
    if isinstance(module, nn.Conv1d):
        if module.groups == module.in_channels == module.out_channels:
            return "depthwise_conv1d"
        if module.stride != (1,):
            return None
        return "pointwise_conv1d" if module.kernel_size == (1,) else "conv1d"
    if isinstance(module, nn.Dropout):
        return "dropout" if module.p else None
    for cls, op in _OPS.items():
        if isinstance(module, cls):
            return op
    # A custom leaf module with a float under 1: a tiny one is an epsilon, any other a decay rate.
    if classes.is_capturable(type(module)) and next(module.children(), None) is None:
        fractions = [v for v in vars(module).values() if type(v) is float and 0 < v < 1]
        if fractions:
            return "revin_norm" if min(fractions) <= 1e-3 else "decompose_exponential"
    return None


_OPS = {
    nn.AvgPool1d: "decompose",
    nn.BatchNorm1d: "batch_norm",
    nn.GELU: "gelu",
    nn.GRU: "recurrent_layers",
    nn.LayerNorm: "layer_norm",
    nn.Linear: "linear",
    nn.MultiheadAttention: "multi_head_attention",
    nn.ReplicationPad1d: "patch_embed",
}


def _likely_input(module: nn.Module, model: nn.Module) -> Tensor:
    """With the dtype and device of the layer's parameters or last statistics, or the model's."""
    held = itertools.chain(module.parameters(), vars(module).values(), model.parameters())
    floats = (t for t in held if isinstance(t, Tensor) and t.is_floating_point())
    like = next(floats, torch.empty(()))
    return torch.empty(1, dtype=like.dtype, device=like.device)


def _predict(path: str, label: str, x: Tensor, obstacle: str | None = None) -> Finding:
    try:
        backend, reason = backends.decide((x,), obstacle)
    except backends.BackendError as error:
        return Finding(path, False, str(error))
    if backend == "reference":
        return Finding(path, False, f"{label} on the reference back end: {reason}")
    return Finding(path, True, f"{label} on the {backend} back end")
