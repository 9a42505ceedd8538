"""Where each series' forecast starts, and whether there is enough before it."""

import warnings
from typing import NamedTuple

import numpy as np

from ...tables.notes import counted, note, quote_names
from ...tables.series import TimeSeries, observed_ends, ranges
from ..data import Inputs
from ..networks import Network

_MIN_OBSERVED = 0.25  # The share of a lookback under which a forecast gets a warning.


class Origins(NamedTuple):
    ends: np.ndarray  # the row after each series' history
    counts: np.ndarray  # the steps to forecast; 0 for a series that is left out
    no_history: np.ndarray  # [series, targets]: there is no value to forecast from


def find_origins(series: TimeSeries, network: Network, inputs: Inputs, format1: bool) -> Origins:
    starts, stops, lookback = series.bounds[:-1], series.bounds[1:], network.lookback
    values = series.select(inputs.columns).values
    targets = values[:, network.targets]
    ends = observed_ends(targets, series.bounds)
    if not series.groups and (format1 or "target" not in network.arguments) and ends[0] < stops[0]:
        empty = counted(stops[0] - ends[0], "row")
        note(f"the forecast starts after the {empty} with no value: delete them to start sooner")
        ends = stops
    if not series.groups and not inputs.per_series and ends[0] < lookback:
        raise ValueError(
            f"too few rows: the model looks back {lookback}, but the data has {ends[0]}. "
            "Add earlier rows, or train with a shorter --lookback"
        )
    counts = np.full(len(ends), network.horizon)
    if inputs.future:
        counts = _rows_ahead(series, ends, inputs, network.horizon)

    firsts = np.maximum(ends - lookback, starts)
    seen = np.zeros((len(ends), values.shape[1]), np.int64)
    observed = ~np.isnan(values[ranges(firsts, ends)])
    np.add.at(seen, np.arange(len(ends)).repeat(ends - firsts), observed)
    no_history = seen[:, network.targets] == 0
    if (no_history.all(axis=1) | (counts == 0)).all():
        raise ValueError(
            f"column {inputs.columns[network.targets][0]!r} has no value in the last {lookback} "
            "rows: there is nothing to forecast it from"
        )

    def warn(affected: np.ndarray, problem: str) -> None:
        if (affected := affected & (counts > 0)[:, None]).any():
            columns = [inputs.columns[i] for i in np.flatnonzero(affected.any(axis=0))]
            where = _where(series, affected.any(axis=1))
            warnings.warn(f"{quote_names(columns, 4)}{where}: {problem}", stacklevel=4)

    unseen = np.zeros(seen.shape, bool)
    unseen[:, network.targets] = no_history
    warn(unseen, f"no value in the last {lookback} rows, so no forecast")
    warn(
        ~unseen & (seen < _MIN_OBSERVED * lookback),
        f"the last {lookback} rows are mostly missing, so the forecast rests on little",
    )
    return Origins(ends, np.where(no_history.all(axis=1), 0, counts), no_history)


def _rows_ahead(series: TimeSeries, ends: np.ndarray, inputs: Inputs, horizon: int) -> np.ndarray:
    ahead, names = series.bounds[1:] - ends, quote_names(inputs.future)
    if not ahead.any():
        raise ValueError(
            f"the model needs {names} for the steps to forecast: add up to {horizon} rows at the "
            "end, with their dates and these values, and the target left empty"
        )
    if not ahead.all():
        warnings.warn(
            f"no rows with {names} ahead{_where(series, ahead == 0)}: left out", stacklevel=4
        )
    if ahead.max() > horizon:
        note(f"of up to {ahead.max()} rows with no target, the model's horizon covers {horizon}")
    counts = np.minimum(ahead, horizon)
    if unknown := np.isnan(series.select(inputs.future).values[ranges(ends, ends + counts)]).sum():
        warnings.warn(
            f"{counted(unknown, 'value')} of {names} ahead missing: taken at the mean", stacklevel=4
        )
    return counts


def _where(series: TimeSeries, affected: np.ndarray) -> str:
    if series.groups is None:
        return ""
    labels = [series.groups.label(i) for i in np.flatnonzero(affected)]
    return f" in series {quote_names(labels, 3)}"
