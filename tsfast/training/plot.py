"""Drawing a forecast."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .extras import require
from .files import FilePath, atomic_write

if TYPE_CHECKING:
    from .forecast import Forecast

_MAX_COLUMNS = 12
# A column name is text: dollar signs in it are not TeX.
_LITERAL = {"parse_math": False, "usetex": False}


def plot_forecast(forecast: "Forecast", path: FilePath) -> None:
    names = forecast.columns[:_MAX_COLUMNS]
    panels = 2 if forecast.parts else 1
    # A bare Figure needs no display and leaves pyplot's state alone.
    figure = require("matplotlib.figure").Figure((10, 0.6 + 2.2 * len(names)), layout="constrained")
    file_format = Path(path).suffix[1:].lower()
    if file_format not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"cannot tell the image format of {path}: end it in .png, .svg or .pdf")
    if len(names) < len(forecast.columns):
        warnings.warn(f"only the first {len(names)} columns are plotted", stacklevel=3)

    rows = figure.subplots(len(names), panels, squeeze=False, sharex="col")
    past, future = _positions(forecast)
    for index, (name, axes) in enumerate(zip(names, rows, strict=True)):
        axes[0].set_title(name, loc="left", **_LITERAL)
        axes[0].plot(past, forecast.history.values[:, index], color="0.35", label="history")
        axes[0].plot(future, forecast.values[:, index], ".-", markersize=3, label="forecast")
        if len(forecast.quantiles) > 1:
            low, high = min(forecast.quantiles), max(forecast.quantiles)
            band = forecast.quantiles[low][:, index], forecast.quantiles[high][:, index]
            axes[0].fill_between(future, *band, alpha=0.25, label=f"q{100 * low:g}-q{100 * high:g}")
        for part, values in forecast.parts.items():
            if part != "level":
                axes[1].plot(future, values[:, index], label=part)
        if forecast.parts:
            level = forecast.parts["level"][0, index]
            axes[1].set_title(f"added to a level of {level:.4g}", loc="left")
    for top, bottom in zip(rows[0], rows[-1], strict=True):
        top.legend(fontsize="small")
        _label_time(bottom, forecast)
    with atomic_write(path) as file:
        figure.savefig(file, format=file_format)


def _positions(forecast: "Forecast") -> tuple[Any, Any]:
    if forecast.times is None:
        return np.arange(1 - len(forecast.history), 1), np.arange(1, len(forecast.values) + 1)
    return forecast.history.times.tz_localize(None), forecast.times.tz_localize(None)


def _label_time(axes: Any, forecast: "Forecast") -> None:
    if forecast.times is None:
        axes.set_xlabel("step")
    else:
        dates = require("matplotlib.dates")
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
