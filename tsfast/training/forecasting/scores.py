"""Scoring every window, beside the naive and the seasonal naive forecast."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...tables.notes import counted
from ...tables.series import TimeSeries, series_of_rows
from ..networks import Network
from ..ranks import Ranks
from ..windows import Batch, Windows

_PRINTED_COLUMNS = 12


@dataclass(frozen=True)
class Scores:
    """Errors over every observed target, of the model and of two baselines. `str` gives a table.

    The naive forecast repeats the last observed value, and the seasonal one the last `season` rows.
    A quantile model is scored by its median.

    Attributes:
        windows: The number of windows that were scored.
        mse: The mean squared error on standardised data, as the papers report it.
        mae: The mean absolute error, likewise.
        naive_mse: The naive forecast's `mse`.
        naive_mae: The naive forecast's `mae`.
        column_mse: Each column's mean squared error in its own units, or NaN if it has no target.
        column_mae: Each column's mean absolute error, likewise.
        naive_column_mae: The naive forecast's `column_mae`.
        coverage: The share of targets between the outermost quantiles, or None without two.
        season: The rows in a season.
        seasonal_mse: The seasonal naive forecast's `mse`.
        seasonal_mae: The seasonal naive forecast's `mae`.
        seasonal_column_mae: The seasonal naive forecast's `column_mae`.
        mase: The mean of each absolute error divided by its series' mean change over a season in
            the earlier rows. It is None if no series has such a change.
        naive_mase: The naive forecast's `mase`.
        seasonal_mase: The seasonal naive forecast's `mase`.
    """

    windows: int
    mse: float
    mae: float
    naive_mse: float
    naive_mae: float
    column_mse: dict[str, float]
    column_mae: dict[str, float]
    naive_column_mae: dict[str, float]
    coverage: float | None = None
    season: int = 1
    seasonal_mse: float | None = None
    seasonal_mae: float | None = None
    seasonal_column_mae: dict[str, float] | None = None
    mase: float | None = None
    naive_mase: float | None = None
    seasonal_mase: float | None = None

    def __str__(self) -> str:
        rows = [
            ("MSE, standardised", self.mse, self.naive_mse, self.seasonal_mse),
            ("MAE, standardised", self.mae, self.naive_mae, self.seasonal_mae),
            ("MASE", self.mase, self.naive_mase, self.seasonal_mase),
        ]
        seasonal = self.seasonal_column_mae or {}
        scored = [name for name, error in self.column_mae.items() if not np.isnan(error)]
        for name in scored[:_PRINTED_COLUMNS]:
            errors = self.column_mae[name], self.naive_column_mae[name], seasonal.get(name)
            rows.append((f"MAE of {name}", *errors))
        title = counted(self.windows, "window")
        width = max(len(title), *(len(row[0]) for row in rows))
        lines = [f"{title:{width}}  {'model':>10}  {'naive':>10}  seasonal naive ({self.season})"]
        for name, *figures in rows:
            cells = (f"{'-':>10}" if value is None else f"{value:10.4g}" for value in figures)
            lines.append("  ".join((f"{name:{width}}", *cells)))
        if self.coverage is not None:
            lines.append(f"{'inside the band':{width}}  {self.coverage:10.1%}")
        if (unprinted := len(scored) - _PRINTED_COLUMNS) > 0:
            lines.append(f"({counted(unprinted, 'more column')} not shown)")
        return "\n".join(lines)


@torch.no_grad()
def predictions(
    network: Network, windows: Windows, batch_size: int, ranks: Ranks
) -> Iterator[tuple[Tensor, Batch]]:
    """This rank's shard of the windows, with the network's output for them."""
    network.eval()
    for indices in torch.arange(len(windows), device=windows.device).split(batch_size):
        if len(shard := ranks.shard(indices)):
            batch = windows.batch(shard)
            yield network(batch.x, batch.x_mask, batch.covariates), batch


def score(
    network: Network,
    windows: Windows,
    history_stops: np.ndarray,
    season: int,
    non_negative: bool,
    batch_size: int,
    ranks: Ranks,
) -> Scores:
    """MASE takes its scale from each series' rows before `history_stops`."""
    data, targets = windows.data, network.targets
    names = data.series.columns[targets]
    shape = len(history_stops), len(data.series.columns)
    mean = torch.tensor(np.broadcast_to(data.scaler.mean, shape)[:, targets])
    std = torch.tensor(np.broadcast_to(data.scaler.std, shape)[:, targets])
    change = torch.from_numpy(_mean_change(data.series, targets, history_stops, season))
    # [model, naive, seasonal] x [squared, absolute, both again in the data's units, MASE's].
    errors = torch.zeros(3, 5, len(names), dtype=torch.float64)
    counts = torch.zeros(3, len(names), dtype=torch.float64)  # observed, with a scale, in the band
    for output, batch in predictions(network, windows, batch_size, ranks):
        series = windows.series_of(batch.start).cpu()
        unit, scale = std[series], change[series]

        def total(term: Tensor, mask: Tensor | None = batch.y_mask) -> Tensor:
            return (term if mask is None else torch.where(mask, term, 0)).sum(1).cpu().double()

        if non_negative:
            zero = (-mean[series] / unit).float().to(output.device)
            output = output.maximum(zero.view(len(zero), *[1] * (output.dim() - 2), -1))
        naive = _last_observed(batch)[..., targets]
        forecasts = network.point(output), naive, _last_season(windows, batch, season, naive)
        for sums, forecast in zip(errors, forecasts, strict=True):
            error = forecast - batch.y
            squared, absolute = total(error.square()), total(error.abs())
            scaled = torch.where(scale > 0, absolute * unit / scale, 0)
            terms = squared, absolute, squared * unit**2, absolute * unit, scaled
            sums += torch.stack(terms).sum(1)
        observed = inside = total(torch.ones_like(batch.y))
        if network.quantiles:
            inside = total((output[:, 0] <= batch.y) & (batch.y <= output[:, -1]))
        counts += torch.stack((observed, observed.where(scale > 0, 0), inside)).sum(1)
    errors, (observed, with_scale, inside) = ranks.all_reduce(errors), ranks.all_reduce(counts)

    mse, mae = (errors[:, :2].sum(2) / observed.sum()).T.tolist()
    mase = (errors[:, 4].sum(1) / with_scale.sum()).tolist() if with_scale.any() else [None] * 3

    def by_column(sums: Tensor) -> dict[str, float]:
        return dict(zip(names, (sums / observed).tolist(), strict=True))

    return Scores(
        windows=len(windows),
        mse=mse[0],
        mae=mae[0],
        naive_mse=mse[1],
        naive_mae=mae[1],
        column_mse=by_column(errors[0, 2]),
        column_mae=by_column(errors[0, 3]),
        naive_column_mae=by_column(errors[1, 3]),
        coverage=float(inside.sum() / observed.sum()) if len(network.quantiles) > 1 else None,
        season=season,
        seasonal_mse=mse[2],
        seasonal_mae=mae[2],
        seasonal_column_mae=by_column(errors[2, 3]),
        mase=mase[0],
        naive_mase=mase[1],
        seasonal_mase=mase[2],
    )


def _mean_change(series: TimeSeries, targets: slice, stops: np.ndarray, season: int) -> np.ndarray:
    """`[series, targets]`; 0 where no two observed values are a season apart."""
    values, starts, row_series = (
        series.values[:, targets],
        series.bounds[:-1],
        series_of_rows(series.bounds),
    )
    rows = np.arange(len(values))
    change = np.abs(values - values[np.maximum(rows - season, 0)])
    known = (
        ~np.isnan(change)
        & ((rows >= starts[row_series] + season) & (rows < stops[row_series]))[:, None]
    )
    pairs = np.add.reduceat(known, starts, dtype=np.int64)
    return np.add.reduceat(np.where(known, change, 0), starts) / np.maximum(pairs, 1)


def _last_observed(batch: Batch) -> Tensor:
    if batch.x_mask is None:
        return batch.x[:, -1:]
    steps = torch.arange(batch.x.shape[1], device=batch.x.device)[:, None]
    return batch.x.gather(1, (steps * batch.x_mask).amax(1, keepdim=True))


def _last_season(windows: Windows, batch: Batch, season: int, naive: Tensor) -> Tensor:
    """The seasonal naive forecast, which may read before the lookback; `naive` where missing."""
    steps = torch.arange(windows.horizon, device=windows.device)
    rows = batch.start[:, None] - season + steps % season
    values = windows.data.values[:, windows.targets][rows.clamp(min=0)]
    too_early = rows < windows.first_rows[windows.series_of(batch.start), None]
    return torch.where(values.isnan() | too_early[..., None], naive, values)
