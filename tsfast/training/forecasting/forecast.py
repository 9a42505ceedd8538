"""A forecast in the data's own units."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._files import FilePath
from ...tables.series import Groups, TimeSeries
from . import output
from .plot import Panel, draw


@dataclass(frozen=True, eq=False)
class Forecast:
    """The steps that follow `history`, as `Forecaster.forecast` returns them.

    Every array is `[steps, columns]`, in the data's own units.

    Attributes:
        history: The rows of the forecast columns that the model saw.
        values: The forecast, or a quantile model's median. It is NaN for a column with no history.
        times: A `pandas.DatetimeIndex` that continues the dates, or None if the data had none.
        quantiles: A quantile model's forecast for each level.
        parts: N-BEATS's level and stacks, which add up to `values` before any clamp at 0.
        groups: A long table's series, whose steps lie one series after another.
    """

    history: TimeSeries
    values: np.ndarray
    times: Any = None
    quantiles: dict[float, np.ndarray] = field(default_factory=dict)
    parts: dict[str, np.ndarray] = field(default_factory=dict)
    groups: Groups | None = field(default=None, kw_only=True, repr=False)

    @property
    def columns(self) -> Sequence[str]:
        """The variables that were forecast.

        Returns:
            Their names, in the order of the arrays' columns.
        """
        return self.history.columns

    @staticmethod
    def median(forecasts: Sequence["Forecast"]) -> "Forecast":
        """Combine several models' forecasts of the same data.

        Args:
            forecasts: One or more forecasts. The first gives the history and the dates.

        Returns:
            The median of their values and of each quantile, without `parts`. A single forecast is
            returned as it is.

        Raises:
            ValueError: There is none, or they differ in their columns, steps or quantiles.
        """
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

    def to_frame(self) -> Any:
        """Convert the forecast to a table.

        Returns:
            A pandas DataFrame with a row for each step: the ids, the date or the step's number, and
            the forecast. A quantile has a column such as `sales_q10`. Empty columns are left out.

        Raises:
            ImportError: pandas is not installed.
        """
        return output.to_frame(self._table())

    def write(self, path: FilePath) -> None:
        """Write the table of `to_frame` in the format that the file's extension names.

        Args:
            path: A .csv, .tsv, .parquet, .xlsx or .json file, or "-" for standard output. An
                extension that names no known format gets CSV.

        Raises:
            ValueError: The extension names another format, or the table is too large for .xlsx.
            OSError: The file cannot be written, or is a checkpoint.
            ImportError: The format needs a package of the `train` extra that is not installed.
        """
        output.write(self._table(), path, output.file_format(path))

    def to_csv(self, path: FilePath) -> None:
        """Write the table of `to_frame` as CSV, in UTF-8 with ISO dates.

        Args:
            path: The file, whatever its extension, or "-" for standard output.

        Raises:
            OSError: The file cannot be written, or is a checkpoint.
        """
        output.write(self._table(), path, "csv")

    def plot(self, path: FilePath) -> None:
        """Draw each column of each series, up to 12, with its history and its band or parts.

        Args:
            path: The image file, such as a .png, .svg or .pdf.

        Raises:
            ValueError: Matplotlib knows no format by that extension.
            OSError: The file cannot be written, or is a checkpoint.
            ImportError: Matplotlib is not installed.
        """
        series, columns = range(len(self._bounds) - 1), self._nonempty_columns
        panels = (self._panel(one, column) for one in series for column in columns)
        draw(panels, len(series) * len(columns), path)

    @property
    def _bounds(self) -> np.ndarray:
        return np.array([0, len(self.values)]) if self.groups is None else self.groups.bounds

    @property
    def _nonempty_columns(self) -> np.ndarray:
        return np.flatnonzero(~np.isnan(self.values).all(axis=0))

    def _table(self) -> output.Table:
        history, counts = self.history, np.diff(self._bounds)
        steps = np.arange(len(self.values)) - self._bounds[:-1].repeat(counts) + 1
        columns = self.groups.columns() if self.groups else []
        if self.times is not None:
            columns.append((history.time_column, self.times))
        elif history.counter is not None:
            numbers = history.counter[history.bounds[1:] - 1].repeat(counts) + steps * history.step
            is_whole = np.allclose(numbers, numbers.round(), rtol=0, atol=1e-6)
            numbers = numbers.round().astype(np.int64) if is_whole else numbers
            columns.append((history.time_column, numbers))
        else:
            columns.append(("step", steps))
        for index in self._nonempty_columns:
            name = self.columns[index]
            columns.append((name, self.values[:, index]))
            for level, values in self.quantiles.items():
                if level != 0.5:
                    columns.append((f"{name}_q{100 * level:g}", values[:, index]))
        dates_only = self.times is not None and all(
            (times.tz_localize(None) == times.tz_localize(None).normalize()).all()
            for times in (self.times, history.times)
        )
        return output.Table(columns, dates_only)

    def _panel(self, series: int, column: int) -> Panel:
        past = slice(*self.history.bounds[series : series + 2])
        future = slice(*self._bounds[series : series + 2])
        history, values = self.history.values[past, column], self.values[future, column]
        if self.times is None:
            past_x, future_x = np.arange(1 - len(history), 1), np.arange(1, len(values) + 1)
        else:
            past_x = self.history.times[past].tz_localize(None)
            future_x = self.times[future].tz_localize(None)
        prefix = f"{self.groups.label(series)}: " if self.groups else ""
        title = prefix + self.columns[column]
        quantiles = {level: array[future, column] for level, array in self.quantiles.items()}
        parts = {name: array[future, column] for name, array in self.parts.items()}
        return Panel(title, past_x, future_x, history, values, quantiles, parts)
