"""A trained model together with its columns, their scaling, and the way its table was read."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._files import FilePath, atomic_write
from ...tables import read
from ...tables.notes import note, quote_names
from ...tables.options import FORMAT1_READING, Reading
from ...tables.series import (
    Groups,
    MissingColumnError,
    TimeSeries,
    ranges,
    season_of,
    step_seconds,
    take_rows,
    times_after,
)
from ..checkpoint import load_checkpoint
from ..data import Data, Inputs, Scaler
from ..exporting import check, files
from ..exporting.graph import Graph, graph_inputs
from ..networks import Network
from ..ranks import Ranks, choose_device
from ..windows import Windows, cut_windows
from .forecast import Forecast
from .origins import find_origins
from .output import check_output
from .scores import Scores, score

_FORECAST_BATCH_SIZE = 256


class Forecaster:
    """A trained model that forecasts and scores tables in their own units.

    Get one from `train` or `Forecaster.load`, which call the constructor.

    Args:
        network: The model, wrapped with its name and arguments.
        columns: The names of the model's variables, in its order.
        scaler: Each variable's mean and standard deviation in training.
        step_seconds: The usual time between the training rows, or None if they had no dates.
        inputs: How the variables and the future and static columns are scaled and encoded. By
            default there are only `columns`, scaled by `scaler`.
        reading: How the training table was read.
        season: The rows in a season, for the scores. 0 takes it from the dates.
        non_negative: Keep every forecast at 0 or above.

    Attributes:
        model: The module from `tsfast.models`. It works on standardised data.
        columns: The names of its variables, as a tuple.
        lookback: The rows that it sees.
        horizon: The rows that it forecasts.

    Examples:
        >>> from tsfast.training import Forecaster, TimeSeries, TrainConfig, train
        >>> series = TimeSeries(torch.arange(200.0).sin().numpy(), columns=["load"])
        >>> config = TrainConfig(model="dlinear", lookback=24, horizon=6, epochs=3, lr=0.01)
        >>> _ = train(series, config, "load.pt", overwrite=True)
        >>> Forecaster.load("load.pt").forecast(series).values.shape
        (6, 1)
    """

    def __init__(
        self,
        network: Network,
        columns: Sequence[str],
        scaler: Scaler,
        step_seconds: float | None,
        *,
        inputs: Inputs | None = None,
        reading: Mapping[str, Any] | None = None,
        season: int = 0,
        non_negative: bool = False,
    ) -> None:
        self._network, self._step_seconds = network, step_seconds
        self._inputs = inputs or Inputs(tuple(columns), scaler)
        self._reading, self._season, self._non_negative = dict(reading or {}), season, non_negative
        self.model: nn.Module = network.model
        self.columns = tuple(columns)
        self.lookback, self.horizon = network.lookback, network.horizon

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_inputs" not in state:  # pickled by the first release
            first = (state[name] for name in ("_network", "columns", "_scaler", "_step_seconds"))
            state = vars(Forecaster(*first, reading=FORMAT1_READING))
        vars(self).update(state)

    @classmethod
    def load(cls, path: FilePath, device: str | torch.device | None = None) -> "Forecaster":
        """Load the best epoch's model from a checkpoint.

        Args:
            path: A file that `train` or `tsfast train` wrote.
            device: Where to put the model. By default, on a GPU if there is one.

        Returns:
            The forecaster, in eval mode.

        Raises:
            ValueError: The file is damaged, is no checkpoint or needs a newer tsfast, or the device
                cannot be used.
            OSError: The file cannot be opened.
        """
        content = load_checkpoint(path)
        with torch.random.fork_rng(devices=[]):
            network = Network(**content["model"])
        network.model.load_state_dict(content["weights"])
        network.to(choose_device(device)).eval()
        columns = content["columns"]
        scaler = Scaler(content["mean"].numpy(), content["std"].numpy())
        inputs = Inputs.from_plain(columns, scaler, content.get("inputs", {}))
        optional = "reading", "season", "non_negative"  # Format 1 stores none of these.
        settings = {name: content[name] for name in optional if name in content}
        return cls(network, columns, scaler, content["step_seconds"], inputs=inputs, **settings)

    def _checkpoint_content(self) -> dict[str, Any]:
        """All that `load` reads, except the weights."""
        return {
            "model": {
                "name": self._network.name,
                "num_features": len(self.columns),
                "lookback": self.lookback,
                "horizon": self.horizon,
                "arguments": self._network.arguments,
            },
            "columns": self.columns,
            "mean": torch.from_numpy(self._inputs.scaler.mean),
            "std": torch.from_numpy(self._inputs.scaler.std),
            "step_seconds": self._step_seconds,
            "inputs": self._inputs.to_plain(),
            "reading": self._reading,
            "season": self._season,
            "non_negative": self._non_negative,
        }

    def read(self, source: Any, **options: Any) -> TimeSeries:
        """Read the model's columns from a table, in the way that the training table was read.

        Args:
            source: A path, or a pandas DataFrame or Series.
            **options: Keywords of `read_table`, which override that way.

        Returns:
            The series, with the model's variables and its future and static columns.

        Raises:
            TypeError: `source` is of another type, or an option is unknown.
            ValueError: A column is absent, or `read_table` would refuse the table or an option.
            OSError: The file cannot be read.
            ImportError: The `train` extra is not installed.
        """
        covariates = self._inputs.future + self._inputs.static
        learnt = {"columns": self.columns, "inputs": covariates, "text_inputs": self._inputs.labels}
        options = learnt | options
        try:
            return read(source, Reading(earlier=self._reading, **options))
        except MissingColumnError as error:
            needed = quote_names(self.columns + covariates)
            raise MissingColumnError(f"{error}; the checkpoint needs {needed}") from None

    @torch.no_grad()
    def forecast(self, series: TimeSeries | Any, *, non_negative: bool = False) -> Forecast:
        """Forecast the `horizon` steps after each series' last row, from its last `lookback` rows.

        With future inputs, those steps are the rows at the end that have no target.

        Args:
            series: A `TimeSeries`, or a DataFrame or path for `read`, whose errors then apply too.
            non_negative: Keep the forecast at 0 or above, even if training did not ask for that.

        Returns:
            The forecast, with values `[steps, columns]` in the data's own units.

        Raises:
            ValueError: A column is absent or unlike the training table's, there are too few rows or
                no recent values, the rows for future inputs are absent, or the forecast is not
                finite.
        """
        network, inputs, series = self._network.eval(), self._inputs, self._as_series(series)
        self._check_step(series)
        ends, counts, no_history = find_origins(series, network, inputs, "literal" in self._reading)
        data = inputs.prepare(series, ends, self.lookback, self._device)
        chosen = np.flatnonzero(counts)
        chunks = [
            self._predict(data, ends, chosen[i : i + _FORECAST_BATCH_SIZE])
            for i in range(0, len(chosen), _FORECAST_BATCH_SIZE)
        ]
        scaler = data.scaler.for_series(chosen[:, None])
        mean, std = scaler.mean[..., network.targets], scaler.std[..., network.targets]
        wanted = np.arange(self.horizon) < counts[chosen, None]

        def in_units(name: Any, add_mean: bool = True) -> np.ndarray:
            values = np.concatenate([chunk[name] for chunk in chunks]) * std
            values += mean if add_mean else 0
            return np.where(no_history[chosen, None], np.nan, values)[wanted]

        levels = {level: in_units(level) for level in network.quantiles or (0.5,)}
        parts = {name: in_units(name, name == "level") for name in chunks[0] if name not in levels}
        variables = data.series.select(self.columns[network.targets])
        if non_negative or self._non_negative:
            levels = {level: np.maximum(values, 0) for level, values in levels.items()}
        elif ((levels[min(levels)] < 0).any(axis=0) & ~(variables.values < 0).any(axis=0)).any():
            note("the forecast goes below 0, and the data never does: --non-negative keeps it at 0")

        starts = np.where(counts, np.maximum(ends - self.lookback, series.bounds[:-1]), ends)
        history = take_rows(variables, starts, ends)
        if series.times is None:
            times = None
        elif inputs.future:
            times = series.times[ranges(ends, ends + counts)]
        else:
            times = times_after(history, counts[chosen])
        groups = history.groups and Groups(history.groups.ids, np.r_[0, counts[chosen].cumsum()])
        quantiles = levels if network.quantiles else {}
        return Forecast(history, levels[0.5], times, quantiles, parts, groups=groups)

    def _predict(self, data: Data, ends: np.ndarray, series: np.ndarray) -> dict[Any, np.ndarray]:
        """Each quantile by its level and each part by its name, as `[series, horizon, targets]`."""
        network, rows = self._network, torch.from_numpy(data.padded_rows(ends)[series, None])
        x = data.values[rows + torch.arange(-self.lookback, 0)]
        mask = ~x.isnan() if x.isnan().any() else None
        x = x.masked_fill(x.isnan(), 0)
        covariates = {}
        if data.future is not None:  # past a series' last row, its inputs stay as they were
            last = torch.from_numpy(data.padded_rows(data.series.bounds[1:])[series, None] - 1)
            covariates["future_exog"] = data.future[
                (rows + torch.arange(self.horizon)).minimum(last)
            ]
        if data.static is not None:
            covariates["static"] = data.static[torch.from_numpy(series)]
        output = network(x, mask, covariates)
        if not output.isfinite().all():
            raise ValueError("the forecast is not finite: look for huge values in the last rows")
        found: dict[Any, Tensor] = {0.5: output}
        if network.quantiles:
            found = dict(zip(network.quantiles, output.unbind(1), strict=True))
        if hasattr(network.model, "decompose"):
            found |= network.model.decompose(x, mask)
        return {name: values.cpu().numpy() for name, values in found.items()}

    def score(
        self, series: TimeSeries | Any, rows: range | None = None, batch_size: int = 256
    ) -> Scores:
        """Score the model and the baselines on every window whose targets lie in `rows`.

        Args:
            series: A `TimeSeries`, or a DataFrame or path for `read`, whose errors then apply too.
            rows: Consecutive rows of each series, counted from its first. By default, all of them.
                A window's lookback may lie before them.
            batch_size: The number of windows in one call of the model.

        Returns:
            The errors over all those windows.

        Raises:
            ValueError: A column is absent or unlike the training table's, or `rows` has gaps, ends
                after the longest series or holds no window.
        """
        series = self._as_series(series)
        starts, stops = series.bounds[:-1], series.bounds[1:]
        longest = int((stops - starts).max())
        rows = range(longest) if rows is None else rows
        firsts = np.minimum(starts + max(rows.start, 0), stops)
        history = firsts if rows.start > 0 else stops  # The end of the rows that set the scales.
        data = self._inputs.prepare(series, history, self.lookback, self._device)
        windows = cut_windows(data, firsts, np.minimum(starts + rows.stop, stops), self._network)
        if rows.step != 1 or rows.stop > longest or not len(windows):
            raise ValueError(
                f"{rows} of {longest} rows must be consecutive, and hold a horizon of "
                f"{self.horizon} after a lookback of {self.lookback}"
            )
        return self._score(windows, history, batch_size, Ranks(self._device))

    @torch.no_grad()
    def export(
        self, path: FilePath, *, dtype: str = "float32", non_negative: bool = False
    ) -> dict[str, tuple[int, ...]]:
        """Write a graph that forecasts without tsfast, in the table's own units.

        It maps `history`, `[batch, lookback, columns]` with NaN for a missing value, to `forecast`,
        `[batch, horizon, forecast columns]`. A quantile model also gives `quantiles`, with the
        levels as a second dimension. `export_inputs` describes the further inputs, and the file's
        metadata names the columns. The file appears only once it has agreed with `forecast`.

        Args:
            path: A .onnx file, or a .pt2 file for `torch.export.load`.
            dtype: That of the inputs and outputs: "float32", or "float64" if a column's level is
                large beside its changes.
            non_negative: Keep the forecast at 0 or above, even if training did not ask for that.

        Returns:
            The shape of each input and then each output, without the batch.

        Raises:
            ValueError: The extension or `dtype` is unknown, or the graph disagrees with `forecast`.
            OSError: The file cannot be written, or is a checkpoint.
            ImportError: The `export` extra is not installed.
        """
        file_format = files.format_of(path)
        check_output(path)
        non_negative, on_cpu = non_negative or self._non_negative, copy.copy(self)
        network = on_cpu._network = copy.deepcopy(self._network).cpu().eval().requires_grad_(False)
        on_cpu.model = network.model
        table = check.sample_table(self._inputs, network)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They would be about the made-up table.
            example = self.export_inputs(table, dtype=dtype)
            expected = on_cpu.forecast(table, non_negative=non_negative)
        graph = Graph(network, self._inputs, non_negative, getattr(torch, dtype))
        metadata = graph.metadata() | {"inputs": list(example), "step_seconds": self._step_seconds}
        content = file_format.serialize(graph, example, metadata)
        std = self._inputs.scaler.std[network.targets]
        run = file_format.load(content)
        check.check(run, example, expected, std)
        with atomic_write(path) as file:
            file.write(content)
        outputs = dict(zip(graph.output_names, run(example), strict=True))
        return {name: values.shape[1:] for name, values in (example | outputs).items()}

    def export_inputs(
        self, series: TimeSeries | Any, *, dtype: str = "float32"
    ) -> dict[str, np.ndarray]:
        """Cut from a table the inputs on which an exported graph repeats `forecast`.

        Args:
            series: A `TimeSeries`, or a DataFrame or path for `read`, whose errors then apply too.
            dtype: The one that was given to `export`.

        Returns:
            Arrays by name, with a row for each series that `forecast` would continue. Beside
            `history` there are `future`, `[batch, horizon, future columns]`, and `static`, if the
            model has such columns. In those a label is given as its index in the metadata. A model
            of a long table also takes each series' `mean` and `std`, `[batch, columns]`, over its
            past, and likewise `future_mean` and `future_std`.

        Raises:
            ValueError: `dtype` is unknown, or `forecast` would refuse the table.
        """
        if dtype not in ("float32", "float64"):
            raise ValueError(f"dtype must be 'float32' or 'float64', not {dtype!r}")
        network, inputs, series = self._network, self._inputs, self._as_series(series)
        ends, counts, _ = find_origins(series, network, inputs, "literal" in self._reading)
        arrays = graph_inputs(series, ends, inputs, network)
        return {name: values[counts > 0].astype(dtype) for name, values in arrays.items()}

    def _score(
        self, windows: Windows, history: np.ndarray, batch_size: int, ranks: Ranks
    ) -> Scores:
        season = self._season or season_of(windows.data.series)
        return score(self._network, windows, history, season, self._non_negative, batch_size, ranks)

    @property
    def _device(self) -> torch.device:
        return next(self.model.parameters()).device

    def _as_series(self, series: Any) -> TimeSeries:
        series = series if isinstance(series, TimeSeries) else self.read(series)
        needed = tuple(dict.fromkeys(self.columns + self._inputs.future + self._inputs.static))
        if "literal" in self._reading and "parts" in (series.reading or {}):
            series = _with_date_parts(series)
        try:
            return series.select(needed)
        except MissingColumnError as error:
            raise ValueError(f"{error}, but the model needs {quote_names(needed)}") from None

    def _check_step(self, series: TimeSeries) -> None:
        trained, given = self._step_seconds, step_seconds(series)
        if trained and given and not 0.8 < given / trained < 1.25:
            warnings.warn(
                f"these rows are {given:g} s apart, but the training rows were {trained:g} s apart",
                stacklevel=4,
            )


def _with_date_parts(series: TimeSeries) -> TimeSeries:
    """Adds the year, month and so on as columns: a model of format 1 may have them as variables."""
    from ...tables.times.parts import field_of

    clock = series.times.tz_localize(None).as_unit("us").asi8
    fields = {name: field_of(clock, name) for name in (series.reading or {})["parts"]}
    parts = {name: values for name, values in fields.items() if values is not None}
    values = np.column_stack((series.values, *parts.values()))
    return replace(series, values=values, columns=(*series.columns, *parts))
