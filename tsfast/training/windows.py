"""Windows that are views of one tensor."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from ..tables.series import ranges
from .data import Data
from .networks import Network
from .splits import min_history


class Batch(NamedTuple):
    x: Tensor  # [B, lookback, C]
    y: Tensor  # [B, horizon, targets]
    x_mask: Tensor | None
    y_mask: Tensor | None
    start: Tensor  # the row of each window's first target
    covariates: dict[str, Tensor]  # the future and static inputs


class Windows:
    """The windows whose first targets are the rows `starts` of `data.values`, in ascending order.

    Only the batch asked for is ever copied. Its indices and tensors are on the data's device.
    """

    def __init__(
        self,
        data: Data,
        starts: np.ndarray,
        lookback: int,
        horizon: int,
        targets: slice = slice(None),
    ) -> None:
        self.data, self.lookback, self.horizon, self.targets = data, lookback, horizon, targets
        self.device = data.values.device
        self.starts = torch.from_numpy(starts).to(self.device)
        self.first_rows = torch.from_numpy(data.padded_rows(data.series.bounds[:-1])).to(
            self.device
        )
        first = int(starts[0]) if len(starts) else lookback
        self.stop = int(starts[-1]) + horizon if len(starts) else 0
        self._has_missing = bool(data.values[first - lookback : self.stop].isnan().any())
        self.has_targets = not data.values[first : self.stop, targets].isnan().all()

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def targets_per_window(self) -> int:
        return self.horizon * self.data.values[0, self.targets].numel()

    def series_of(self, start: Tensor) -> Tensor:
        return torch.searchsorted(self.first_rows, start, right=True) - 1

    def in_order(self, batch_size: int) -> Iterable[tuple[Tensor, Tensor]]:
        """Each batch's histories and targets, with NaN where they are missing."""
        indices: Any = range(len(self))
        return DataLoader(indices, batch_size, collate_fn=lambda some: self._cut(self.starts[some]))

    def _cut(self, start: Tensor) -> tuple[Tensor, Tensor]:
        x = _rows_from(self.data.values, start - self.lookback, self.lookback)
        return x, _rows_from(self.data.values[:, self.targets], start, self.horizon)

    def batch(self, indices: Tensor) -> Batch:
        start = self.starts[indices]
        x, y = self._cut(start)
        covariates = {}
        if self.data.future is not None:
            covariates["future_exog"] = _rows_from(self.data.future, start, self.horizon)
        if self.data.static is not None:
            covariates["static"] = self.data.static[self.series_of(start)]
        if not self._has_missing:
            return Batch(x, y, None, None, start, covariates)
        x_missing, y_missing = x.isnan(), y.isnan()
        x, y = x.masked_fill_(x_missing, 0), y.masked_fill_(y_missing, 0)
        return Batch(x, y, ~x_missing, ~y_missing, start, covariates)


def _rows_from(table: Tensor, starts: Tensor, count: int) -> Tensor:
    return table.unfold(0, count, 1).transpose(1, 2).index_select(0, starts)


def cut_windows(data: Data, firsts: np.ndarray, stops: np.ndarray, network: Network) -> Windows:
    """Every window whose targets lie in these rows of each series. Its lookback may be earlier."""
    lookback, horizon = network.lookback, network.horizon
    firsts = np.maximum(firsts, data.series.bounds[:-1] + min_history(data.series, lookback))
    starts = ranges(data.padded_rows(firsts), data.padded_rows(stops) - horizon + 1)
    if data.series.groups:  # Long gaps are common here: skip windows with an empty past or future.
        seen = np.r_[0, (~data.values[:, network.targets].isnan()).any(1).cpu().numpy().cumsum()]
        has_history = seen[starts] > seen[starts - lookback]
        has_targets = seen[starts + horizon] > seen[starts]
        starts = starts[has_history & has_targets]
    return Windows(data, starts, lookback, horizon, network.targets)
