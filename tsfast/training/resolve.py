"""Fitting a run to its table: the columns, the split, and defaults that it is too short for."""

import warnings
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from .._moved import old_names
from ..tables.notes import note, quote_names
from ..tables.series import TimeSeries, find_columns, observed_ends, ranges, season_of, take_rows
from .config import TrainConfig
from .networks import model_parameters
from .splits import TooShortError, has_test, part_sizes, split_rows, split_series

__getattr__ = old_names(__name__)

_SMALL_BATCH = 16


class ResolvedRun(NamedTuple):
    series: TimeSeries  # without the rows that are still to be forecast
    config: TrainConfig
    columns: tuple[str, ...]  # the model's variables
    edges: np.ndarray  # [4, series]: the first training, validation and test rows, and the end
    season: int


def resolve_run(series: TimeSeries, config: TrainConfig) -> ResolvedRun:
    config = _choose_model(config)
    inputs = find_columns(config.future + config.static, series.columns)
    left_out = {series.columns[index] for index in inputs} | set(series.labels or ())
    if config.target is not None and find_columns([config.target], series.columns)[0] in inputs:
        raise ValueError(f"{config.target!r} is the target, so it cannot be --future or --static")
    columns = [name for name in series.columns if name not in left_out]
    if not columns:
        raise ValueError("every column is --future or --static: one must be left to forecast")

    if series.groups or inputs:
        targets = series.select([config.target] if config.target else columns)
        ends = observed_ends(targets.values, series.bounds)
        ahead = int(np.quantile(series.bounds[1:] - ends, 0.5, method="higher"))
        series = take_rows(series, series.bounds[:-1], ends)
        can_be_horizon = 0 < 4 * ahead < np.diff(series.bounds).max()
        if config.future and config._is_unset("horizon") and can_be_horizon:
            config = replace(config, horizon=ahead)
            note(f"the horizon is {ahead}, the rows at the end with no target; --horizon sets it")
    season = config.season or season_of(series)
    config = _fit_defaults(series, config, season)
    edges = split_series(series, config)
    if not config.season and np.median(edges[1] - edges[0]) < 1.5 * season:
        season = 1
    columns = _usable_columns(series, columns, config, edges)
    config = TrainConfig(**asdict(config))  # Nothing is left unset.
    return ResolvedRun(series, config, tuple(columns), edges, season)


def _choose_model(config: TrainConfig) -> TrainConfig:
    has_inputs = bool(config.future or config.static)
    if config._is_unset("model") and (has_inputs or config.target is not None):
        note("the model is demand, which forecasts one column; --model chooses another")
        return replace(config, model="demand")
    if has_inputs and "num_exog" not in model_parameters(config.model):
        raise ValueError(
            f"{config.model} takes no --future or --static: use --model demand or demand-quantile"
        )
    return config


def _fit_defaults(series: TimeSeries, config: TrainConfig, season: int) -> TrainConfig:
    """Changes nothing for a table that the defaults suit, and never what the user gave."""
    rows = int(np.median(np.diff(series.bounds)))

    def is_long_enough(config: TrainConfig) -> bool:
        try:
            return bool(split_rows(rows, config.split, config.lookback, config.horizon))
        except TooShortError:
            return False

    def whole_seasons(count: int, limit: int) -> int:
        """`count` up to `limit`. Below it, rounded down to whole seasons if it holds one."""
        count = max(int(count), 1)
        return limit if count >= limit else (count // season * season or count)

    if is_long_enough(config):
        return config
    fitted = config
    train, validation, test = part_sizes(rows, config.split)
    if series.groups:  # the counts may be meant for the longest series
        train = min(train, rows - validation - test)
    if config._is_unset("horizon"):
        limits = [rows // 8]
        if not config._is_unset("lookback") and not series.groups:
            limits.append(max((rows - config.lookback) // 4, 1))
        if not config._is_unset("split"):
            limits += [validation, test if has_test(config.split) else validation]
        fitted = replace(fitted, horizon=whole_seasons(min(limits), config.horizon))
    horizon = fitted.horizon
    if config._is_unset("split"):
        min_lookback = 4 if config._is_unset("lookback") or series.groups else config.lookback
        min_train = min_lookback + horizon
        # Validation and test rows, from the most to the fewest.
        held_out = (max(validation, horizon), max(test, horizon)), (horizon, horizon), (horizon, 0)
        sizes = next((pair for pair in held_out if rows - sum(pair) >= min_train), held_out[-1])
        train = rows - sum(sizes)
        if series.groups and np.diff(series.bounds).max() < min_train + 2 * horizon:
            fitted = replace(fitted, split=(0.9, 0.1, 0))
        elif not series.groups and sizes != (validation, test) and train > 0:
            fitted = replace(fitted, split=(train, *sizes))
    if config._is_unset("lookback"):
        # A long table has windows to spare, and may begin them before a series does.
        room = max(train - horizon, 2 * horizon) if series.groups else (train - horizon) // 2
        fitted = replace(fitted, lookback=max(whole_seasons(room, config.lookback), 2))
        fitted = replace(fitted, model_args=_smaller_patches(fitted) | config.model_args)
    names = ["lookback", "horizon", "split"]
    names = [name for name in names if getattr(fitted, name) != getattr(config, name)]
    if not names or not (series.groups or is_long_enough(fitted)):
        return fitted
    if config._is_unset("batch_size") and len(series) < 1000:  # or an epoch is a single step
        fitted, names = replace(fitted, batch_size=_SMALL_BATCH), [*names, "batch_size"]
    values = (",".join(map(str, np.atleast_1d(getattr(fitted, name)))) for name in names)
    flags = (f"--{n.replace('_', '-')} {value}" for n, value in zip(names, values, strict=True))
    each = " a series" if series.groups else ""
    note(f"{rows} rows{each} are too few for the defaults: using {' '.join(flags)}")
    return fitted


def _smaller_patches(config: TrainConfig) -> dict[str, Any]:
    parameters, length = model_parameters(config.model), max(config.lookback // 2, 1)
    if "patch_len" in parameters and parameters["patch_len"].default > config.lookback:
        return {"patch_len": length, "stride": max(length // 2, 1)}
    if "branches" in parameters and parameters["branches"].default[-1][0] > config.lookback:
        return {"branches": ((length, max(length // 2, 1), 3),)}
    return {}


def _usable_columns(
    series: TimeSeries, columns: list[str], config: TrainConfig, edges: np.ndarray
) -> list[str]:
    """Leaves out the columns with nothing to learn from, and warns of what will go wrong later."""
    values = series.select(columns).values
    names, missing = np.array(columns, dtype=object), np.isnan(values)
    unseen = missing[ranges(edges[0], edges[1])].all(axis=0)
    empty = names[unseen].tolist()
    target = config.target and columns[find_columns([config.target], columns)[0]]
    if len(empty) == len(columns) or target in empty:
        raise ValueError(
            f"column {target or empty[0]!r} has no value in the training rows: delete the empty "
            "rows, or change --split"
        )
    if empty:
        warnings.warn(
            f"no value in the training rows of {quote_names(empty)}: left out", stacklevel=4
        )
    stops = series.bounds[1:]
    # A column that is empty in this many last rows gets no forecast, or no score.
    span = min(config.lookback, max(int((stops - edges[2]).max()), config.horizon))
    ended = missing[ranges(np.maximum(stops - span, series.bounds[:-1]), stops)].all(axis=0)
    if dead := names[ended & ~unseen].tolist():
        warnings.warn(
            f"no value in the last {span} rows of {quote_names(dead)}: a column that has ended is "
            "neither scored nor, after a lookback, forecast; --columns leaves it out of training",
            stacklevel=4,
        )
    is_clamped = config.non_negative or config.model_args.get("non_negative")
    if not is_clamped and not (values < 0).any() and (values == 0).mean() > 0.1:
        note("the values are often 0 and never below: --non-negative keeps forecasts so too")
    return names[~unseen].tolist()
