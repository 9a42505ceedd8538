"""Builds a case's inputs, and tsfast's and the rivals' modules with equal parameters."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .. import functional, models
from ..nn import PatchEmbed, PatchMixerLayer, RevIN, SelectiveLoss
from . import rivals
from .cases import Case

# Exact in binary, so that torch.quantile's rounding cannot move a rank.
_DROPPED_SHARE = 0.25
_TRAINING_STEPS = 8640

Parts = tuple[dict[str, nn.Module], tuple[Any, ...]]


@dataclass
class Workload:
    """`modules` holds "tsfast", "eager" and any further rival. Each is called on `inputs`."""

    case: Case
    modules: dict[str, nn.Module]
    inputs: tuple[Any, ...]


class _Function(nn.Module):
    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, *inputs: Tensor) -> Tensor:
        return self.function(*inputs)


class _NormalizedEmbed(nn.Module):
    def __init__(self, revin: nn.Module, embed: nn.Module) -> None:
        super().__init__()
        self.revin, self.embed = revin, embed

    def forward(self, x: Tensor) -> Tensor:
        return self.embed(x, revin=self.revin)


def _series(case: Case) -> Tensor:
    # On a grid, differences are exact and every contender selects the same elements.
    values = ((torch.randn(case.shape) + 0.5) * 4096).round() / 4096
    if case.transposed:
        values = values.mT.contiguous().mT
    return values.to(case.device, case.dtype)


def _twins(case: Case, ours: nn.Module, stock: nn.Module) -> dict[str, nn.Module]:
    with torch.no_grad():
        for name, tensor in ours.state_dict().items():
            if tensor.dim() == 1:  # Weights of 1 and means of 0 would hide a wrong result.
                tensor.uniform_(*(0.5, 1.5) if name.endswith(("weight", "var")) else (-0.2, 0.2))
    stock.load_state_dict(ours.state_dict())
    return {"tsfast": ours.to(dtype=case.dtype), "eager": stock.to(dtype=case.dtype)}


def _revin_norm(case: Case) -> Parts:
    return _twins(case, RevIN(case.shape[2]), rivals.RevIN(case.shape[2])), (_series(case), "norm")


def _revin_denorm(case: Case) -> Parts:
    modules, history = _revin_norm(case)
    for module in modules.values():
        module.to(case.device)(*history)
    return modules, (_series(case), "denorm")


def _embeds(case: Case) -> tuple[nn.Module, nn.Module]:
    sizes = case.patch_len, case.stride, case.d_model
    return PatchEmbed(*sizes, dropout=case.dropout), rivals.PatchEmbed(*sizes, case.dropout)


def _patch_embed(case: Case) -> Parts:
    return _twins(case, *_embeds(case)), (_series(case),)


def _revin_patch_embed(case: Case) -> Parts:
    norms = RevIN(case.shape[2]), rivals.RevIN(case.shape[2])
    return _twins(case, *map(_NormalizedEmbed, norms, _embeds(case))), (_series(case),)


def _patch_mixer(case: Case) -> Parts:
    ours = PatchMixerLayer(case.shape[1], kernel_size=case.kernel_size)
    stock = rivals.PatchMixerLayer(case.shape[1], case.kernel_size)
    return _twins(case, ours, stock), (_series(case),)


def _masked_mse(case: Case) -> Parts:
    ours, stock = _Function(functional.masked_mse), _Function(rivals.masked_mse)
    return _twins(case, ours, stock), (_series(case), _series(case), _series(case) > -0.8)


def _selective(case: Case) -> Parts:
    batch, horizon, variables = case.shape
    steps = max(_TRAINING_STEPS, 2 * horizon)
    ours = SelectiveLoss(steps, variables, _DROPPED_SHARE, _DROPPED_SHARE)
    ours.uncertain.bernoulli_(_DROPPED_SHARE)
    modules: dict[str, nn.Module] = {
        "tsfast": ours,
        "eager": rivals.SelectiveLoss(ours.uncertain, _DROPPED_SHARE, kthvalue=False),
        "kthvalue": rivals.SelectiveLoss(ours.uncertain, _DROPPED_SHARE, kthvalue=True),
    }
    start = torch.randint(steps - horizon + 1, (batch,)).to(case.device)
    return modules, (_series(case), _series(case), start, _series(case))


def _step(case: Case) -> Parts:
    _, lookback, variables = case.shape
    sizes = case.horizon, case.patch_len, case.stride, case.kernel_size, case.d_model
    ours = models.PatchMixer(variables, lookback, *sizes, dropout=case.dropout)
    patches = functional.num_patches(lookback, case.patch_len, case.stride)
    layers = copy.deepcopy(ours.model)
    layers["revin_layer"] = rivals.RevIN(variables)
    layers["W_P"] = _embeds(case)[1]
    layers["PatchMixer_blocks"] = nn.Sequential(rivals.PatchMixerLayer(patches, case.kernel_size))
    return _twins(case, ours, rivals.PatchMixer(layers)), (_series(case),)


_BUILDERS = {
    "revin_norm": _revin_norm,
    "revin_denorm": _revin_denorm,
    "patch_embed": _patch_embed,
    "revin_patch_embed": _revin_patch_embed,
    "patch_mixer": _patch_mixer,
    "masked_mse": _masked_mse,
    "selective": _selective,
    "step": _step,
}


def build(case: Case) -> Workload:
    """The same case always gives the same values. This seeds torch's generators."""
    torch.manual_seed(0)
    modules, inputs = _BUILDERS[case.op](case)
    for module in modules.values():
        module.to(case.device).train(case.training)
    inputs[0].requires_grad_(case.training and case.op != "step")
    return Workload(case, modules, inputs)


def add_compiled(workload: Workload) -> None:
    """Give each eager rival a `torch.compile` twin, which compiles at its first call."""
    torch.compiler.reset()  # Or the cases would share one limit on recompilations.
    for name, module in list(workload.modules.items()):
        if name != "tsfast":
            twin = copy.deepcopy(module)
            twin.compile(fullgraph=True, dynamic=False)
            workload.modules["compile" if name == "eager" else f"{name}-compile"] = twin
