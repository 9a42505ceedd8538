"""The models that can be trained by name, behind one calling convention."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from .. import models
from ..tables.series import find_columns

# name: (class in tsfast.models, the arguments that the name implies)
MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "patchmixer": ("PatchMixer", {}),
    "nbeats": ("NBeats", {}),
    "nbeats-interpretable": ("NBeats", {"stacks": ("trend", "seasonality")}),
    "dlinear": ("DLinear", {}),
    "demand": ("DemandPointForecaster", {}),
    "demand-quantile": ("DemandQuantileForecaster", {}),
}
_FROM_DATA = ("num_features", "lookback", "horizon", "target", "num_exog", "num_static")


def model_parameters(name: str) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(getattr(models, MODELS[name][0])).parameters


def model_arguments(
    name: str, given: Mapping[str, Any], columns: Sequence[str], target: str | None
) -> dict[str, Any]:
    """Every optional argument, so that a checkpoint does not depend on a later default."""
    parameters, implied = model_parameters(name), MODELS[name][1]
    arguments = {
        key: parameter.default for key, parameter in parameters.items() if key not in _FROM_DATA
    }
    for key, value in given.items():
        if key not in arguments:
            raise ValueError(f"{key!r} cannot be set on {name}: choose from {', '.join(arguments)}")
        kind = type(arguments[key])
        accepted = (int, float) if kind is float else (kind,)
        if kind in (bool, int, float) and type(value) not in accepted:
            raise ValueError(f"{name}'s {key} must be of type {kind.__name__}, got {value!r}")
    arguments |= implied | dict(given)
    if "target" in parameters:
        if target is None and len(columns) > 1:
            raise ValueError(f"{name} forecasts one column: name it with --target")
        arguments["target"] = 0 if target is None else find_columns([target], columns)[0]
    elif target is not None:
        raise ValueError(f"{name} forecasts every column: choose them with --columns, not --target")
    return arguments


class Network(nn.Module):
    """Gives `[B, H, targets]`, or `[B, Q, H, targets]` if the model has `quantiles`."""

    def __init__(
        self, name: str, num_features: int, lookback: int, horizon: int, arguments: dict[str, Any]
    ) -> None:
        super().__init__()
        self.name, self.arguments, self.lookback, self.horizon = name, arguments, lookback, horizon
        if name not in MODELS:
            raise ValueError(f"this tsfast has no model called {name!r}: upgrade it")
        build = getattr(models, MODELS[name][0])
        try:
            self.model = build(num_features, lookback, horizon, **arguments)
        except TypeError as error:
            raise ValueError(f"cannot build {name} with these arguments: {error}") from error
        target = arguments.get("target")
        self.targets = slice(None) if target is None else slice(target, target + 1)
        self.quantiles = tuple(arguments.get("quantiles", ()))
        if self.quantiles and 0.5 not in self.quantiles:
            raise ValueError(f"add 0.5, the point forecast, to the quantiles {self.quantiles}")

    def forward(
        self, x: Tensor, mask: Tensor | None, covariates: Mapping[str, Tensor] | None = None
    ) -> Tensor:
        """`covariates` are the future and static inputs, which only models with a target take."""
        if "target" not in self.arguments:
            return self.model(x, mask)
        return self.model(x, mask, **(covariates or {})).unsqueeze(-1)

    def point(self, output: Tensor) -> Tensor:
        return output[:, self.quantiles.index(0.5)] if self.quantiles else output
