"""Reversible instance normalisation, in its three upstream shapes."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .. import functional
from . import anatomy
from .base import Adapter
from .series import awkward_series, series_with_nan
from .swap import is_like

# Long enough for a spike to score 11 deviations, which a layer that clips would cut.
_PROBE_LENGTH = 128


def laid_out_like(x: Tensor, y: Tensor) -> Tensor:
    """Give `y` the memory order that elementwise arithmetic on `x` has: callers `.view` it."""
    if x.stride() == y.stride() or (x.is_contiguous() and y.is_contiguous()):
        return y
    like = torch.empty_like(x)
    return y if like.stride() == y.stride() else like.copy_(y)


class RevINAdapter(Adapter):
    """`layer(x, "norm")` and `layer(y, "denorm")`, as the RevIN authors wrote it.

    PatchTST, PatchMixer, Time-Series-Library, neuralforecast and basicts all use this form.
    """

    _mean, _stdev = "mean", "stdev"
    _ignores_autocast = True
    _attributes = frozenset(
        {"eps", "num_features", "input_dim", "subtract_last", "non_norm"}
        | {"affine", "affine_weight", "affine_bias"}
        | {"mean", "stdev", "last", "batch_mean", "batch_std"}
    )

    def matches(self, module: Any) -> bool:
        return (
            anatomy.has_settings(module, float, "eps")
            and len(anatomy.parameter_names(module)) >= 2
            and self._stdev in anatomy.names_in_code(module)
        )

    def probes(self, module: Any) -> Iterable[tuple[Any, ...]]:
        weight, _ = _affine(module)
        channels = getattr(module, "num_features", None) if weight is None else weight.numel()
        for make in (awkward_series, series_with_nan):
            yield make(_PROBE_LENGTH, channels or 3), "norm"
            yield make(6, channels or 3), "denorm"

    def forward(self, module: Any, x: Tensor, mode: str) -> Tensor:
        if getattr(module, "non_norm", False):
            return NotImplemented
        if mode == "norm":
            return self._normalise(module, x)
        return self._denormalise(module, x) if mode == "denorm" else NotImplemented

    def _objection(self, module: Any) -> str | None:
        return "with `non_norm` it does nothing" if getattr(module, "non_norm", False) else None

    def _normalise(self, module: Any, x: Tensor) -> Tensor:
        weight, bias = _affine(module)
        if not _fits(x, weight, bias):
            return NotImplemented
        subtract_last = bool(getattr(module, "subtract_last", False))
        y, stats = functional.revin_norm(
            x, weight, bias, eps=module.eps, subtract_last=subtract_last, detach_stats=True
        )
        if subtract_last:
            module.last = x[:, -1:]
        else:
            setattr(module, self._mean, stats.mean)
        setattr(module, self._stdev, stats.stdev)
        return laid_out_like(x, y)

    def _denormalise(self, module: Any, y: Tensor) -> Tensor:
        weight, bias = _affine(module)
        centre_name = "last" if getattr(module, "subtract_last", False) else self._mean
        centre: Any = getattr(module, centre_name, None)
        stdev: Any = getattr(module, self._stdev, None)
        if not (_fits(y, weight, bias) and is_like(centre, y) and is_like(stdev, y)):
            return NotImplemented
        if not centre.shape == stdev.shape == (y.shape[0], 1, y.shape[2]):
            return NotImplemented  # The layer's own code broadcasts, or raises.
        stats = functional.RevINStats(centre, stdev, None)
        x = functional.revin_denorm(y, stats, weight, bias, eps=self._denorm_eps(module))
        return laid_out_like(y, x)

    def _denorm_eps(self, module: Any) -> float:
        return module.eps


class MultivariateRevINAdapter(RevINAdapter):
    """neuralforecast's `RevINMultivariate`, which divides by the bare weight."""

    _mean, _stdev = "batch_mean", "batch_std"

    def _denorm_eps(self, module: Any) -> float:
        return 0.0


class RINormAdapter(RevINAdapter):
    """darts' `RINorm`: `layer(x)`, then `layer.inverse(y)` on `[B, H, C, parameters]`."""

    _methods = ("forward", "inverse")

    def matches(self, module: Any) -> bool:
        return (
            anatomy.has_settings(module, float, "eps")
            and len(anatomy.parameter_names(module)) == 1
            and len(anatomy.parameter_names(module, "inverse")) == 1
            and self._stdev in anatomy.names_in_code(module)
        )

    def forward(self, module: Any, x: Tensor) -> Tensor:  # type: ignore[override]
        return self._normalise(module, x)

    def inverse(self, module: Any, y: Tensor) -> Tensor:
        if y.ndim != 4 or y.shape[3] != 1:
            return NotImplemented  # With several parameters the variables are not innermost.
        x = self._denormalise(module, y.squeeze(3))
        return x if x is NotImplemented else x.unsqueeze(3)

    def _probe_calls(self, module: Any) -> list[tuple[str, tuple[Any, ...]]]:
        return [
            ("forward", (x,)) if mode == "norm" else ("inverse", (x.unsqueeze(3),))
            for x, mode in self.probes(module)
        ]


def _affine(module: Any) -> tuple[Tensor | None, Tensor | None]:
    if not getattr(module, "affine", hasattr(module, "affine_weight")):
        return None, None
    return module.affine_weight.flatten(), module.affine_bias.flatten()


def _fits(x: Tensor, weight: Tensor | None, bias: Tensor | None) -> bool:
    """Three dimensions only: with more, layers disagree on which ones the statistics span."""
    return x.ndim == 3 and all(
        vector is None or (is_like(vector, x) and vector.shape[0] == x.shape[2])
        for vector in (weight, bias)
    )
