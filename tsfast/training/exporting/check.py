"""Holds an exported file to `Forecaster.forecast`, on a table that is made up for the purpose."""

import numpy as np

from ...tables.series import Groups, TimeSeries
from ..data import Inputs, Scaler
from ..forecasting.forecast import Forecast
from ..networks import Network
from .files import Arrays, Runner

_SERIES = 5
_TOLERANCE = 1e-3  # Of a column's standard deviation.


def sample_table(inputs: Inputs, network: Network) -> TimeSeries:
    """Series like the training table's. The first is whole, and the others have holes."""
    random, past = np.random.default_rng(0), network.lookback + 1
    steps = past + (network.horizon if inputs.future else 0)
    columns: dict[str, np.ndarray] = {}

    def add(names: tuple[str, ...], scaler: Scaler | None, length: int) -> None:
        place = 0
        for name in names:
            assert scaler is not None
            if labels := inputs.labels.get(name):
                values = random.integers(len(labels), size=(_SERIES, length)).astype(float)
            else:
                noise = random.normal(size=(_SERIES, length))
                noise += random.normal(size=(_SERIES, 1)) * (3 if inputs.per_series else 0.3)
                values = scaler.mean[place] + scaler.std[place] * noise
            values[1:][random.random((_SERIES - 1, length)) < 0.2] = np.nan
            place += len(labels) if labels else 1
            columns.setdefault(name, np.broadcast_to(values, (_SERIES, steps)).copy())

    add(inputs.static, inputs.static_scaler, 1)
    add(inputs.future, inputs.future_scaler, steps)
    add(inputs.columns, inputs.scaler, steps)
    for name in inputs.columns[network.targets]:
        last = inputs.scaler.mean[inputs.columns.index(name)]
        columns[name][:, past - 1] = np.nan_to_num(columns[name][:, past - 1], nan=last)
        columns[name][:, past:] = np.nan
    values = np.stack(list(columns.values()), axis=2).reshape(_SERIES * steps, -1)
    groups = Groups({"series": np.arange(_SERIES)}, steps * np.arange(_SERIES + 1))
    return TimeSeries(values, list(columns), groups=groups, labels=inputs.labels)


def check(run: Runner, example: Arrays, expected: Forecast, std: np.ndarray) -> None:
    """Runs the file on the whole batch and on one series. `std` is that of the forecast columns."""
    shape = _SERIES, -1, len(std)
    wanted = [expected.values.reshape(shape)]
    if expected.quantiles:
        wanted.append(np.stack([one.reshape(shape) for one in expected.quantiles.values()], 1))
    for batch in (_SERIES, 1):
        outputs = run({name: values[:batch] for name, values in example.items()})
        for found, truth in zip(outputs, wanted, strict=True):
            errors = np.abs(found - truth[:batch]) / std
            errors = np.where(np.isnan(found) & np.isnan(truth[:batch]), 0, errors)
            errors = np.nan_to_num(errors, nan=np.inf).reshape(-1, len(std)).max(axis=0)
            if errors.max() > _TOLERANCE:
                cure = "this is a fault in tsfast: please report it"
                if found.dtype == np.float32:
                    cure = "if its level is large beside its changes, export with --dtype float64"
                raise ValueError(
                    f"the exported forecast of {expected.columns[errors.argmax()]!r} is off by "
                    f"{errors.max():.1e} of its standard deviation, so nothing was written: {cure}"
                )
