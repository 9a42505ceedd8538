"""Builds a case's inputs, and tsfast's and the rivals' modules with equal parameters."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .. import functional, models
from ..nn import PatchEmbed, PatchMixerLayer, RevIN, SelectiveLoss
from . import functional_forms, rivals
from .cases import Case

OWN = "yours"  # The contender that a user enters.

ModulesAndInputs = tuple[dict[str, nn.Module], tuple[Any, ...]]


@dataclass
class Workload:
    """`modules` holds "tsfast", "eager" (the paper's form) and any further rival, by name.

    Each is called on `inputs`.
    """

    case: Case
    modules: dict[str, nn.Module]
    inputs: tuple[Any, ...]


class _MaskedMse(nn.Module):
    def forward(self, *inputs: Tensor) -> Tensor:
        return functional.masked_mse(*inputs)


class _NormalizedEmbed(nn.Module):
    def __init__(self, revin: nn.Module, embed: nn.Module) -> None:
        super().__init__()
        self.revin, self.embed = revin, embed

    def forward(self, x: Tensor) -> Tensor:
        return self.embed(x, revin=self.revin)


def series(case: Case) -> Tensor:
    # On a grid, differences are exact and every contender selects the same elements.
    values = ((torch.randn(case.shape) + 0.5) * 4096).round() / 4096
    if case.transposed:
        values = values.mT.contiguous().mT
    return values.to(case.device, case.dtype)


def _with_same_state(
    case: Case, ours: nn.Module, stock: Mapping[str, nn.Module]
) -> dict[str, nn.Module]:
    """tsfast's module and its rivals, all with the same state."""
    with torch.no_grad():
        for name, tensor in ours.state_dict().items():
            if tensor.dim() == 1:  # Weights of 1 and means of 0 would hide a wrong result.
                tensor.uniform_(*(0.5, 1.5) if name.endswith(("weight", "var")) else (-0.2, 0.2))
    for rival in stock.values():
        rival.load_state_dict(ours.state_dict())
    return {name: module.to(dtype=case.dtype) for name, module in {"tsfast": ours, **stock}.items()}


def _each(forms: Mapping[str, Callable[..., nn.Module]], *args: Any) -> dict[str, nn.Module]:
    return {name: form(*args) for name, form in forms.items()}


def _revin_norm(case: Case) -> ModulesAndInputs:
    variables = case.shape[2]
    modules = _with_same_state(case, RevIN(variables), _each(rivals.NORMS, variables))
    return modules, (series(case), "norm")


def _revin_denorm(case: Case) -> ModulesAndInputs:
    modules = _with_same_state(case, RevIN(case.shape[2]), _each(rivals.DENORMS, case.shape[2]))
    history = series(case)
    for module in modules.values():
        module.to(case.device)(history, "norm")
    return modules, (series(case), "denorm")


def _embeds(case: Case) -> tuple[nn.Module, dict[str, nn.Module]]:
    sizes = case.patch_len, case.stride, case.d_model
    forms = rivals.DROPPING_EMBEDS if case.dropout else rivals.EMBEDS
    return PatchEmbed(*sizes, dropout=case.dropout), _each(forms, *sizes, case.dropout)


def _patch_embed(case: Case) -> ModulesAndInputs:
    return _with_same_state(case, *_embeds(case)), (series(case),)


def _revin_patch_embed(case: Case) -> ModulesAndInputs:
    variables, (embed, embeds) = case.shape[2], _embeds(case)
    stock = {}
    for name, norm in _each(rivals.NORMS, variables).items():
        form = "eager" if name == "eager" else "addmm"
        stock[name] = _NormalizedEmbed(norm, copy.deepcopy(embeds[form]))
    ours = _NormalizedEmbed(RevIN(variables), embed)
    return _with_same_state(case, ours, stock), (series(case),)


def _patch_mixer(case: Case) -> ModulesAndInputs:
    ours = PatchMixerLayer(case.shape[1], kernel_size=case.kernel_size)
    stock = _each(rivals.MIXERS, case.shape[1], case.kernel_size)
    return _with_same_state(case, ours, stock), (series(case),)


def _masked_mse(case: Case) -> ModulesAndInputs:
    modules = _with_same_state(case, _MaskedMse(), _each(rivals.MASKED_LOSSES))
    mask = torch.empty_like(series(case), dtype=torch.bool).bernoulli_(1 - case.masked)
    return modules, (series(case), series(case), mask)


def _selective(case: Case) -> ModulesAndInputs:
    batch, horizon, variables = case.shape
    steps = case.num_steps
    ours = SelectiveLoss(steps, variables, case.ratio, case.ratio)
    ours.uncertain.bernoulli_(case.ratio)
    modules = {"tsfast": ours, **_each(rivals.SELECTIVE_LOSSES, ours.uncertain, case.ratio)}
    start = torch.randint(steps - horizon + 1, (batch,)).to(case.device)
    return modules, (series(case), series(case), start, series(case))


def _step(case: Case) -> ModulesAndInputs:
    """A rival for each form of the mixer. All but the paper's take the quicker first layers."""
    _, lookback, variables = case.shape
    sizes = case.horizon, case.patch_len, case.stride, case.kernel_size, case.d_model
    ours = models.PatchMixer(variables, lookback, *sizes, dropout=case.dropout)
    patches = functional.num_patches(lookback, case.patch_len, case.stride)
    stock: dict[str, nn.Module] = {}
    for name, mixer in _each(rivals.MIXERS, patches, case.kernel_size).items():
        paper = name == "eager"
        layers = copy.deepcopy(ours.model)
        layers["revin_layer"] = (rivals.RevIN if paper else rivals.TwoMeansRevIN)(variables)
        layers["W_P"] = _embeds(case)[1]["eager" if paper else "addmm"]
        layers["PatchMixer_blocks"] = nn.Sequential(mixer)
        stock[name] = rivals.PatchMixer(layers)
    return _with_same_state(case, ours, stock), (series(case),)


def _functional(case: Case) -> ModulesAndInputs:
    forms = functional_forms.FORMS[case.op](case)
    ours = forms.pop("tsfast")
    # The offset takes the input off the grid, so that only dropout can give a 0.
    return _with_same_state(case, ours, forms), (series(case) + 2**-13,)


_BUILDERS = {
    "revin_norm": _revin_norm,
    "revin_denorm": _revin_denorm,
    "patch_embed": _patch_embed,
    "revin_patch_embed": _revin_patch_embed,
    "patch_mixer": _patch_mixer,
    "masked_mse": _masked_mse,
    "selective": _selective,
    "step": _step,
    **dict.fromkeys(functional_forms.FORMS, _functional),
}


def build(case: Case) -> Workload:
    """The same case always gives the same values. This seeds torch's generators."""
    torch.manual_seed(0)
    modules, inputs = _BUILDERS[case.op](case)
    for module in modules.values():
        module.to(case.device).train(case.training)
    inputs[0].requires_grad_(case.training and case.input_grad)
    return Workload(case, modules, inputs)


def add_compiled(workload: Workload) -> None:
    """Give each eager rival a copy under `torch.compile`, which compiles at its first call."""
    torch.compiler.reset()  # Or the cases would share one limit on recompilations.
    for name, module in list(workload.modules.items()):
        if name not in ("tsfast", OWN):
            compiled = copy.deepcopy(module)
            compiled.compile(fullgraph=True, dynamic=False)
            workload.modules["compile" if name == "eager" else f"{name}-compile"] = compiled
