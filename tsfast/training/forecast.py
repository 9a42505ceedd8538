"""A forecast in the data's own units, and its CSV form."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .files import FilePath, atomic_write
from .plot import plot_forecast
from .series import TimeSeries


@dataclass(frozen=True, eq=False)
class Forecast:
    """The steps that follow `history`. Every array is `[horizon, columns]`.

    Attributes:
        history: The rows of the forecast columns that the model saw.
        values: The forecast; of a quantile model, its median.
        times: The dates continued, or None if the data had none.
        quantiles: A quantile model's forecast for each level.
        parts: N-BEATS's level and stacks, which add up to `values`.
    """

    history: TimeSeries
    values: np.ndarray
    times: Any = None
    quantiles: dict[float, np.ndarray] = field(default_factory=dict)
    parts: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def columns(self) -> Sequence[str]:
        return self.history.columns

    @staticmethod
    def median(forecasts: Sequence["Forecast"]) -> "Forecast":
        """The ensemble of several models' forecasts of the same data."""
        layouts = {(f.columns, len(f.values), tuple(f.quantiles)) for f in forecasts}
        if len(layouts) != 1:
            raise ValueError(
                "an ensemble's members must have the same columns, horizon and quantiles, "
                f"got {sorted(layouts)}"
            )
        if len(forecasts) == 1:
            return forecasts[0]
        quantiles = {
            level: np.median([f.quantiles[level] for f in forecasts], axis=0)
            for level in forecasts[0].quantiles
        }
        values = np.median([f.values for f in forecasts], axis=0)
        return replace(forecasts[0], values=values, quantiles=quantiles, parts={})

    def to_csv(self, path: FilePath) -> None:
        """Writes UTF-8 with ISO dates. A quantile goes in a column such as `sales_q10`."""
        table = [(self.history.time_column if self.times is not None else "step", self._labels())]
        for index, name in enumerate(self.columns):
            table.append((name, self.values[:, index].tolist()))
            for level, values in self.quantiles.items():
                if level != 0.5:
                    table.append((f"{name}_q{100 * level:g}", values[:, index].tolist()))
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(_as_text(name) for name, _ in table)
        for label, *row in zip(*(cells for _, cells in table), strict=True):
            writer.writerow((label, *(f"{value:.12g}" for value in row)))
        with atomic_write(path) as file:
            file.write(text.getvalue().encode())

    def plot(self, path: FilePath) -> None:
        """Draws each column, with its band or decomposition, as a .png, .svg or .pdf file."""
        plot_forecast(self, path)

    def _labels(self) -> list[Any]:
        if self.times is None:
            return list(range(1, len(self.values) + 1))
        dates_only = self.times.is_normalized and self.history.times.is_normalized
        return [str(time.date() if dates_only else time) for time in self.times]


def _as_text(name: str) -> str:
    """Stops a spreadsheet from running a column name as a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
