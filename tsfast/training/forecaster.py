"""A trained model together with its columns and their scaling."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .checkpoint import load_checkpoint
from .data import Scaler, Windows
from .extras import require
from .files import FilePath
from .forecast import Forecast
from .metrics import Scores, score
from .networks import Network
from .ranks import Ranks, choose_device
from .series import MissingColumnError, TimeSeries, quote_names


class Forecaster:
    """Made by `train` or `Forecaster.load`. `.model` is the module, on standardised data."""

    def __init__(
        self, network: Network, columns: Sequence[str], scaler: Scaler, step_seconds: float | None
    ) -> None:
        self._network, self._scaler, self._step_seconds = network, scaler, step_seconds
        self.model: nn.Module = network.model
        self.columns = tuple(columns)
        self.lookback, self.horizon = network.lookback, network.horizon

    @classmethod
    def load(cls, path: FilePath, device: str | torch.device | None = None) -> "Forecaster":
        """The best epoch's model. By default it goes on a GPU if there is one."""
        content = load_checkpoint(path)
        with torch.random.fork_rng(devices=[]):
            network = Network(**content["model"])
        network.model.load_state_dict(content["weights"])
        network.to(choose_device(device)).eval()
        scaler = Scaler(content["mean"].numpy(), content["std"].numpy())
        return cls(network, content["columns"], scaler, content["step_seconds"])

    def _description(self) -> dict[str, Any]:
        """What `load` reads, but for the weights."""
        return {
            "model": {
                "name": self._network.name,
                "num_features": len(self.columns),
                "lookback": self.lookback,
                "horizon": self.horizon,
                "arguments": self._network.arguments,
            },
            "columns": self.columns,
            "mean": torch.from_numpy(self._scaler.mean),
            "std": torch.from_numpy(self._scaler.std),
            "step_seconds": self._step_seconds,
        }

    @torch.no_grad()
    def forecast(self, series: TimeSeries) -> Forecast:
        """The `horizon` steps after the last row, from the last `lookback` rows."""
        network, recent = self._network.eval(), self._recent(series)
        x = self._scaler.scale(recent.values, self._device)[None]
        mask = ~x.isnan() if x.isnan().any() else None
        x = x.masked_fill(x.isnan(), 0)
        mean, std = self._scaler.mean[network.targets], self._scaler.std[network.targets]

        def unscale(values: Tensor, add_mean: bool = True) -> np.ndarray:
            return values[0].cpu().numpy() * std + mean * add_mean

        output = network(x, mask)
        if not output.isfinite().all():
            raise ValueError("the forecast is not finite: look for huge values in the last rows")
        quantiles = {level: unscale(output[:, i]) for i, level in enumerate(network.quantiles)}
        parts = network.model.decompose(x, mask) if hasattr(network.model, "decompose") else {}
        parts = {name: unscale(part, add_mean=name == "level") for name, part in parts.items()}
        times = None
        if recent.times is not None:
            dates = require("pandas").date_range
            times = dates(recent.times[-1] + recent.step, periods=self.horizon, freq=recent.step)
        history = recent.select(self.columns[network.targets])
        return Forecast(history, unscale(network.point(output)), times, quantiles, parts)

    def score(self, series: TimeSeries, rows: range | None = None, batch_size: int = 256) -> Scores:
        """Scores every window whose targets lie in `rows`; by default, the whole series."""
        rows = range(len(series)) if rows is None else rows
        first = max(rows.start, self.lookback)
        if rows.step != 1 or rows.stop > len(series) or first + self.horizon > rows.stop:
            raise ValueError(
                f"{rows} of {len(series)} rows must be consecutive, and hold a horizon of "
                f"{self.horizon} after a lookback of {self.lookback}"
            )
        data = self._scaler.scale(self._select(series).values, self._device)
        return self._score(data, rows, batch_size, Ranks(self._device))

    def _score(self, data: Tensor, rows: range, batch_size: int, ranks: Ranks) -> Scores:
        targets = self._network.targets
        windows = Windows(data, rows, self.lookback, self.horizon, targets)
        names, std = self.columns[targets], self._scaler.std[targets]
        return score(self._network, windows, batch_size, ranks, names, std)

    @property
    def _device(self) -> torch.device:
        return next(self.model.parameters()).device

    def _select(self, series: TimeSeries) -> TimeSeries:
        try:
            return series.select(self.columns)
        except MissingColumnError as error:
            raise ValueError(f"{error}, but the model needs {quote_names(self.columns)}") from None

    def _recent(self, series: TimeSeries) -> TimeSeries:
        series = self._select(series)
        if len(series) < self.lookback:
            raise ValueError(
                f"too few rows: the model looks back {self.lookback}, but the data has "
                f"{len(series)}. Add earlier rows, or train with a shorter --lookback"
            )
        trained, given = self._step_seconds, step_seconds(series)
        if trained and given and not 0.8 < given / trained < 1.25:
            warnings.warn(
                f"these rows are {given:g} s apart, but the training rows were {trained:g} s apart",
                stacklevel=4,
            )
        values = series.values[-self.lookback :]
        for name, empty in zip(self.columns, np.isnan(values).all(axis=0), strict=True):
            if empty:
                raise ValueError(
                    f"column {name!r} has no value in the last {self.lookback} rows: "
                    "there is nothing to forecast it from"
                )
        times = None if series.times is None else series.times[-self.lookback :]
        return replace(series, values=values, times=times)


def step_seconds(series: TimeSeries) -> float | None:
    """The usual time between rows."""
    if series.times is None or len(series) < 2:
        return None
    return (series.times[1:] - series.times[:-1]).median().total_seconds()
