"""From a step's gradients to new weights, without reading anything back from the device."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.amp import GradScaler

from .. import _compat
from . import graph
from .config import TrainConfig

# The future inputs' weights start at 0 and must reach about 1, even in a short table's few steps.
_EXOG_LR_FACTOR = 10


class Optimizer:
    """AdamW, with clipping and the loss scale. Its state does not depend on the device."""

    def __init__(self, network: nn.Module, config: TrainConfig, device: torch.device) -> None:
        self._weights, self._clip_norm = list(network.parameters()), config.clip_norm
        groups: dict[int, list[Tensor]] = {}
        for name, parameter in network.named_parameters():
            groups.setdefault(_EXOG_LR_FACTOR if ".exog_head." in name else 1, []).append(parameter)
        # Fused, it also skips a step that overflowed without asking the host.
        self.adamw = torch.optim.AdamW(
            [{"params": parameters, "rate": rate} for rate, parameters in groups.items()],
            config.lr,
            (config.beta1, 0.999),
            weight_decay=config.weight_decay,
            fused=device.type in ("cpu", "cuda"),
        )
        self.grad_scaler = GradScaler(device.type, enabled=config.precision == "fp16")
        # A graph would keep a number for ever. Eager steps read these too, and so round alike.
        self._device_lrs = (
            [torch.zeros((), dtype=torch.float32, device=device) for _ in groups]
            if graph.has_graphs(device)
            else []
        )
        self.set_lr(config.lr)

    def set_lr(self, lr: float) -> None:
        for group in self.adamw.param_groups:
            group["lr"] = lr * group.get("rate", 1)
        self._upload_lrs()

    def _upload_lrs(self) -> None:
        for tensor, group in zip(self._device_lrs, self.adamw.param_groups, strict=False):
            tensor.fill_(group["lr"])

    def step(self, factor: Tensor) -> None:
        """Follows the gradients times `factor`, and then drops them."""
        _compat.multiply_each([p.grad for p in self._weights if p.grad is not None], factor)
        if self._clip_norm:
            self.grad_scaler.unscale_(self.adamw)
            nn.utils.clip_grad_norm_(self._weights, self._clip_norm)
        with self._capturable():
            self.grad_scaler.step(self.adamw)
        self.grad_scaler.update()
        self.adamw.zero_grad()

    @contextmanager
    def _capturable(self) -> Iterator[None]:
        """For one step, so that checkpoints hold neither setting.

        Fused AdamW computes alike without the flag, but demands it in a capture and warns outside.
        """
        groups = self.adamw.param_groups
        if self._device_lrs:
            self.adamw.param_groups = [
                group | {"lr": lr, "capturable": _compat.in_graph_capture()}
                for group, lr in zip(groups, self._device_lrs, strict=True)
            ]
        try:
            yield
        finally:
            self.adamw.param_groups = groups

    def state_dict(self) -> dict[str, Any]:
        return {"optimizer": self.adamw.state_dict(), "loss_scale": self.grad_scaler.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        # The device that wrote the state may have had no fused AdamW.
        saved, fused = state["optimizer"], self.adamw.defaults["fused"]
        groups = [group | {"fused": fused} for group in saved["param_groups"]]
        self.adamw.load_state_dict(saved | {"param_groups": groups})
        self.grad_scaler.load_state_dict(state["loss_scale"])
        self._upload_lrs()
