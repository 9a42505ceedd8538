"""The module that is exported: scaling, masking and one-hot labels around the network."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...tables.series import TimeSeries
from ..data import Inputs, Scaler
from ..networks import Network


class Graph(nn.Module):
    """Does in torch what `Inputs.prepare` and `Forecaster.forecast` do around the network.

    The scaling is in `dtype`, which the inputs and outputs have too. The network is in float32.
    """

    def __init__(
        self, network: Network, inputs: Inputs, non_negative: bool, dtype: torch.dtype
    ) -> None:
        super().__init__()
        self.network, self.inputs, self.non_negative = network, inputs, non_negative
        self.history_scale = _Scale(inputs.scaler, dtype)
        self.future_scale = _Scale(inputs.future_scaler, dtype) if inputs.future_scaler else None
        self.static_scale = _Scale(inputs.static_scaler, dtype) if inputs.static_scaler else None
        self.output_names = ["forecast", "quantiles"] if network.quantiles else ["forecast"]

    def forward(
        self,
        history: Tensor,
        mean: Tensor | None = None,
        std: Tensor | None = None,
        future: Tensor | None = None,
        future_mean: Tensor | None = None,
        future_std: Tensor | None = None,
        static: Tensor | None = None,
    ) -> Any:
        network, inputs, covariates = self.network, self.inputs, {}
        if self.future_scale and future is not None:
            encoded = self._one_hot(future, inputs.future)
            scales = (self._in_their_places(one, encoded) for one in (future_mean, future_std))
            covariates["future_exog"] = self.future_scale(encoded, *scales)
        if self.static_scale and static is not None:
            covariates["static"] = self.static_scale(self._one_hot(static, inputs.static))
        mean = mean if inputs.centre else None
        observed = ~history.isnan()
        output = network(self.history_scale(history, mean, std), observed, covariates)
        levels = output if network.quantiles else output[:, None]  # [B, Q, H, targets]
        mean, std = (
            part[..., network.targets].unsqueeze(-2) for part in self.history_scale.of(mean, std)
        )
        levels = levels.to(history.dtype) * std + mean
        if self.non_negative:
            levels = levels.clamp(min=0)
        has_history = observed[..., network.targets].any(1)[:, None, None]
        levels = torch.where(has_history, levels, torch.nan)
        return (network.point(levels), levels) if network.quantiles else levels[:, 0]

    def _in_their_places(self, scales: Tensor | None, encoded: Tensor) -> Tensor | None:
        """A series' own scales among all the encoded columns, with NaN for the shared ones."""
        if scales is None:
            return None
        own = dict(zip(self.inputs.own_future_scales.values(), scales.unbind(1), strict=True))
        shared = torch.full_like(scales[:, 0], torch.nan)
        return torch.stack([own.get(place, shared) for place in range(encoded.shape[2])], 1)

    def _one_hot(self, values: Tensor, names: Sequence[str]) -> Tensor:
        """A column of text comes as each label's index. NaN stands for the empty label."""
        parts = []
        for name, column in zip(names, values.split(1, -1), strict=True):
            if (labels := self.inputs.labels.get(name)) is not None:
                column = torch.where(
                    column.isnan(), labels.index("") if "" in labels else -1, column
                )
                column = (column == torch.arange(len(labels), dtype=column.dtype)).to(column.dtype)
            parts.append(column)
        return torch.cat(parts, -1)

    def metadata(self) -> dict[str, Any]:
        """What a program needs, to fill the inputs and to read the outputs."""
        network, inputs = self.network, self.inputs
        return {
            "columns": inputs.columns,
            "forecast_columns": inputs.columns[network.targets],
            "future_columns": inputs.future,
            "future_scale_columns": list(inputs.own_future_scales),
            "static_columns": inputs.static,
            "labels": inputs.labels,
            "quantiles": network.quantiles,
            "lookback": network.lookback,
            "horizon": network.horizon,
        }


class _Scale(nn.Module):
    """Standardises by the training table's scales, or by each series' own `[B, C]`. NaN gives 0."""

    mean: Tensor
    std: Tensor

    def __init__(self, scaler: Scaler, dtype: torch.dtype) -> None:
        super().__init__()
        self.register_buffer("mean", torch.tensor(scaler.mean[None], dtype=dtype))
        self.register_buffer("std", torch.tensor(scaler.std[None], dtype=dtype))

    def of(self, mean: Tensor | None, std: Tensor | None) -> tuple[Tensor, Tensor]:
        """A series that is empty or does not vary takes the training table's."""
        return (
            self.mean if mean is None else mean.where(~mean.isnan(), self.mean)[:, None],
            self.std if std is None else std.where(std > 0, self.std)[:, None],
        )

    def forward(self, x: Tensor, mean: Tensor | None = None, std: Tensor | None = None) -> Tensor:
        mean, std = self.of(mean, std)
        return ((x - mean) / std).where(~x.isnan(), 0).float()


def graph_inputs(
    series: TimeSeries, ends: np.ndarray, inputs: Inputs, network: Network
) -> dict[str, np.ndarray]:
    """`Graph`'s arguments for the windows that end before these rows, one for each series."""
    firsts, stops = series.bounds[:-1, None], series.bounds[1:, None]
    values, rows = (
        series.select(inputs.columns).values,
        ends[:, None] + np.arange(-network.lookback, 0),
    )
    history = np.where((rows < firsts)[..., None], np.nan, values[np.maximum(rows, firsts)])
    found = {"history": history}

    def add_scales(prefix: str, values: np.ndarray) -> None:
        if inputs.per_series and values.shape[1]:
            own = Scaler.fit_each(values, series.bounds, ends)
            found.update({f"{prefix}mean": own.mean, f"{prefix}std": own.std})

    add_scales("", values)
    if inputs.future:  # Past a series' last row, its inputs stay as they were.
        ahead = np.minimum(ends[:, None] + np.arange(network.horizon), stops - 1)
        found["future"] = inputs.future_codes(series)[ahead]
        encoded = inputs.one_hot(inputs.future_codes(series), inputs.future)
        add_scales("future_", encoded[:, list(inputs.own_future_scales.values())])
    if inputs.static:
        found["static"] = inputs.static_codes(series)
    return found
