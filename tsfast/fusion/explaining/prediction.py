"""What can be said of a model from its modules alone. Sizes and inline code need a call."""

import itertools
from collections.abc import Iterator

import torch
from torch import nn

from ... import backends
from ...nn import PatchMixerLayer
from .. import classes
from ..adapters.vetting import Verdicts

Finding = tuple[str, bool, str]
"""A layer's path, whether a kernel serves it, and which or why not."""


def of_layers_with_own_kernels(model: nn.Module, verdicts: Verdicts) -> Iterator[Finding]:
    """tsfast's layers and those with a user's adapter, which run a kernel at any size."""
    for path, module in model.named_modules():
        if isinstance(module, classes.NATIVE_LAYERS):
            obstacle = module._obstacle() if isinstance(module, PatchMixerLayer) else None
            yield path, *_standing("a tsfast layer", module, model, obstacle)
        elif verdict := verdicts.get(module):
            standing = _standing(verdict.adapter.__name__, module, model)
            yield path, *((False, verdict.refusal) if verdict.refusal else standing)


def of_stock_layers(model: nn.Module, verdicts: Verdicts) -> Iterator[Finding]:
    served = {part for layer, v in verdicts.items() if not v.refusal for part in layer.modules()}
    reachable = set(classes.reachable(model)) - served
    for path, module in model.named_modules():
        if module in reachable and (op := _likely_op(module)):
            is_block = op not in ("patch_embed", "revin_norm")
            yield path, *_standing(op, module, model, is_block=is_block)


def _likely_op(module: nn.Module) -> str | None:
    if isinstance(module, nn.Conv1d):
        if module.groups == module.in_channels == module.out_channels:
            return "depthwise_conv1d"
        return "pointwise_conv1d" if module.kernel_size == (1,) else None
    if isinstance(module, nn.Dropout):
        return "dropout" if classes.route_of(type(module)).fuse_dropout and module.p else None
    for cls, op in _OPS.items():
        if isinstance(module, cls):
            return op
    # A layer of someone's own that holds no other, but an epsilon or a rate of decay.
    if classes.is_capturable(type(module)) and next(module.children(), None) is None:
        fractions = [v for v in vars(module).values() if type(v) is float and 0 < v < 1]
        if fractions:
            return "revin_norm" if min(fractions) <= 1e-3 else "decompose_exponential"
    return None


_OPS = {
    nn.AvgPool1d: "decompose",
    nn.BatchNorm1d: "batch_norm",
    nn.GELU: "gelu",
    nn.LayerNorm: "layer_norm",
    nn.Linear: "linear",
    nn.ReplicationPad1d: "patch_embed",
}


def _standing(
    what: str,
    module: nn.Module,
    model: nn.Module,
    obstacle: str | None = None,
    is_block: bool = False,
) -> tuple[bool, str]:
    """By a tensor like the layer's inputs, as far as its parameters and last statistics tell."""
    held = itertools.chain(module.parameters(), vars(module).values(), model.parameters())
    floats = (t for t in held if isinstance(t, torch.Tensor) and t.is_floating_point())
    like = next(floats, torch.empty(()))
    if is_block and not like.is_cpu:
        return False, f"{what} has a kernel only for the CPU"
    try:
        backend, reason = backends.decide(
            (torch.empty(1, dtype=like.dtype, device=like.device),), obstacle
        )
    except backends.BackendError as error:
        return False, str(error)
    if backend == "reference":
        return False, f"{what} on the reference back end: {reason}"
    return True, f"{what} on the {backend} back end"
