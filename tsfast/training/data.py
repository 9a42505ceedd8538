"""From a table's columns to the standardised tensors that a model takes."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._extras import require
from ..tables.notes import quote_names
from ..tables.series import TimeSeries, ranges, series_of_rows
from .config import TrainConfig

MAX_LABELS = 1000
_TRUTHS = {"true": 1, "false": 0}
_LOST_BY_PANDAS = ("", "na", "n/a", "nan", "none", "null")
_MIDNIGHT = re.compile(r"[ T]00:00:00(\.0+)?$")


@dataclass(frozen=True)
class Scaler:
    """Standardises each variable in float64, so that a large level costs no digits.

    The arrays are `[variables]`, or `[series, variables]`.
    """

    mean: np.ndarray
    std: np.ndarray

    @classmethod
    def fit(cls, values: np.ndarray, centre: bool = True) -> "Scaler":
        values = np.where(np.isnan(values).all(axis=0), 0, values)
        mean, std = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
        constant = np.nanmin(values, axis=0) == np.nanmax(values, axis=0)
        return cls(mean if centre else np.zeros_like(mean), np.where(constant, 1.0, std))

    @classmethod
    def fit_each(cls, values: np.ndarray, bounds: np.ndarray, stops: np.ndarray) -> "Scaler":
        """Each series by its rows before `stops`. One that does not vary has a `std` of NaN."""
        rows = ranges(bounds[:-1], stops)
        groups = require("pandas").DataFrame(values[rows]).groupby(series_of_rows(bounds)[rows])
        mean = groups.mean().fillna(0)
        std = groups.std(ddof=0).where(groups.min() < groups.max())
        return cls(*(part.reindex(range(len(stops))).to_numpy() for part in (mean, std)))

    def scale(self, values: np.ndarray, device: torch.device) -> Tensor:
        with np.errstate(over="ignore"):
            return torch.from_numpy(((values - self.mean) / self.std).astype(np.float32)).to(device)

    def for_series(self, series: Any) -> "Scaler":
        """The scaler of the series with these indices."""
        return self if self.mean.ndim == 1 else Scaler(self.mean[series], self.std[series])


class Data(NamedTuple):
    """A table on the device. In `values` and `future`, `pad` missing rows precede each series."""

    series: TimeSeries  # the variables, in their own units
    scaler: Scaler
    pad: int
    values: Tensor
    future: Tensor | None
    static: Tensor | None

    def padded_rows(self, rows: np.ndarray) -> np.ndarray:
        """Where one row of each series lies in the tensors."""
        return rows + self.pad * np.arange(1, len(rows) + 1)


@dataclass(frozen=True)
class Inputs:
    """What was learnt of the training table's columns.

    Attributes:
        per_series: Each series is scaled by its own rows, so that new ones can be forecast too.
            The scalers' `std` then serves those that do not vary.
        labels: The words of each input column that holds text. They are one-hot encoded.
        shared_labels: A future label has one scale in all series, so that it means the same however
            often a table has shown it. Before format 3, it had each series' own.
    """

    columns: tuple[str, ...]
    scaler: Scaler
    centre: bool = True
    per_series: bool = False
    future: tuple[str, ...] = ()
    static: tuple[str, ...] = ()
    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    future_scaler: Scaler | None = None
    static_scaler: Scaler | None = None
    shared_labels: bool = False

    @classmethod
    def fit(
        cls,
        series: TimeSeries,
        columns: Sequence[str],
        config: TrainConfig,
        stops: np.ndarray,
        centre: bool,
        shared_labels: bool = True,
    ) -> "Inputs":
        """Learns from each series' rows before `stops`."""

        def fit(values: np.ndarray, centre: bool = True) -> Scaler:
            if series.groups is None:
                return Scaler.fit(values[: stops[0]], centre)
            spreads = np.ma.masked_invalid(Scaler.fit_each(values, series.bounds, stops).std)
            return Scaler(np.zeros(values.shape[1]), np.ma.median(spreads, axis=0).filled(1.0))

        names = tuple(dict.fromkeys(config.future + config.static))
        labels = (series.select(names).labels or {}) if names else {}
        for name, words in labels.items():
            if len(words) > MAX_LABELS:
                raise ValueError(
                    f"column {name!r} has {len(words):,} different labels, and the limit is "
                    f"{MAX_LABELS:,}: group them, or leave it out of --future and --static"
                )
        inputs = cls(
            tuple(columns),
            fit(series.select(columns).values, centre),
            centre,
            series.groups is not None,
            config.future,
            config.static,
            {name: _distinct_labels(words, shared_labels) for name, words in labels.items()},
            shared_labels=shared_labels,
        )
        return replace(
            inputs,
            future_scaler=fit(inputs._future(series)) if config.future else None,
            static_scaler=Scaler.fit(inputs._static(series)) if config.static else None,
        )

    @property
    def model_arguments(self) -> dict[str, int]:
        scalers = {"num_exog": self.future_scaler, "num_static": self.static_scaler}
        return {name: len(scaler.std) for name, scaler in scalers.items() if scaler}

    @property
    def own_future_scales(self) -> dict[str, int]:
        """The encoded future columns that each series scales for itself, and their places."""
        encoded = [(name, label) for name in self.future for label in self.labels.get(name, [None])]
        return {
            name if label is None else f"{name}={label}": place
            for place, (name, label) in enumerate(encoded)
            if self.per_series and (label is None or not self.shared_labels)
        }

    def prepare(
        self, series: TimeSeries, stops: np.ndarray, lookback: int, device: torch.device
    ) -> Data:
        """Scales and pads a table. With `per_series`, the rows before `stops` set each scale."""
        pad = lookback if series.groups or self.per_series else 0
        row_series = series_of_rows(series.bounds)

        def scale(values: np.ndarray, scaler: Scaler, centre: bool, own: Any) -> tuple[Scaler, Any]:
            if self.per_series:
                found = Scaler.fit_each(values[:, own], series.bounds, stops)
                mean, std = (np.tile(one, (len(stops), 1)) for one in (scaler.mean, scaler.std))
                mean[:, own] = np.nan_to_num(found.mean) if centre else 0
                std[:, own] = np.where(np.isnan(found.std), std[:, own], found.std)
                scaler = Scaler(mean, std)
            scaled = scaler.for_series(row_series).scale(values, device)
            if not pad:
                return scaler, scaled
            padded = scaled.new_full((len(values) + pad * len(stops), values.shape[1]), torch.nan)
            padded[torch.from_numpy(np.arange(len(values)) + pad * (row_series + 1))] = scaled
            return scaler, padded

        variables = series.select(self.columns)
        scaler, values = scale(variables.values, self.scaler, self.centre, slice(None))
        # A missing input is taken at its mean.
        future = static = None
        if self.future_scaler:
            own = list(self.own_future_scales.values())
            future = scale(self._future(series), self.future_scaler, True, own)[1].nan_to_num_()
        if self.static_scaler:
            static = self.static_scaler.scale(self._static(series), device).nan_to_num_()
        return Data(variables, scaler, pad, values, future, static)

    def _future(self, series: TimeSeries) -> np.ndarray:
        return self.one_hot(self.future_codes(series), self.future)

    def _static(self, series: TimeSeries) -> np.ndarray:
        return self.one_hot(self.static_codes(series), self.static)

    def future_codes(self, series: TimeSeries) -> np.ndarray:
        """`[rows, future columns]`, with each label as its index in `labels`."""
        chosen = series.select(self.future)
        return self._codes(chosen, chosen.values)

    def static_codes(self, series: TimeSeries) -> np.ndarray:
        """`[series, static columns]`, likewise."""
        chosen, starts = series.select(self.static), series.bounds[:-1]
        values = chosen.values.copy()
        for column, name in zip(values.T, self.static, strict=True):
            if "" in (words := (chosen.labels or {}).get(name, ())):
                column[column == words.index("")] = np.nan
        low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
        if (low < high).any():
            index, column = np.argwhere(low < high)[0]
            where = f"series {series.groups.label(index)!r}" if series.groups else "the series"
            raise ValueError(
                f"column {self.static[column]!r} changes within {where}, so it is not --static: "
                "correct it, or name it with --future"
            )
        return self._codes(chosen, low)

    def _codes(self, chosen: TimeSeries, values: np.ndarray) -> np.ndarray:
        """Indexes the columns that held text in training. A new label is -1."""
        values = values.copy()
        for name, column in zip(chosen.columns, values.T, strict=True):
            words = (chosen.labels or {}).get(name)
            if name not in self.labels:
                if words is not None:
                    raise ValueError(
                        f"column {name!r} holds text, but the model learnt it as numbers"
                    )
                continue
            codes, rows = np.unique(np.nan_to_num(column, nan=np.inf), return_inverse=True)
            found = ["" if np.isinf(c) else words[int(c)] if words else f"{c:.15g}" for c in codes]
            indices = _label_indices(found, self.labels[name])
            if new := sorted(w for w, index in zip(found, indices, strict=True) if w and index < 0):
                warnings.warn(
                    f"training saw no {quote_names(new, 4)} in column {name!r}", stacklevel=2
                )
            column[:] = np.array(indices)[rows]
        return values

    def one_hot(self, codes: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """Encodes the columns that held text in training, and passes the others through."""
        parts = [
            column == np.arange(len(self.labels[name])) if name in self.labels else column
            for name, column in zip(names, codes.T[..., None], strict=True)
        ]
        return np.concatenate(parts, axis=1, dtype=np.float64)

    def to_plain(self) -> dict[str, Any]:
        """Built-in types for a checkpoint, which stores the columns and their scaler itself."""
        plain = asdict(self)
        del plain["columns"], plain["scaler"]
        for name in ("future_scaler", "static_scaler"):
            plain[name] = plain[name] and [array.tolist() for array in plain[name].values()]
        return plain

    @classmethod
    def from_plain(cls, columns: Sequence[str], scaler: Scaler, plain: dict[str, Any]) -> "Inputs":
        scalers: dict[str, Any] = {
            name: Scaler(*map(np.array, arrays))
            for name, arrays in plain.items()
            if name.endswith("_scaler") and arrays
        }
        return cls(tuple(columns), scaler, **(plain | scalers))


def _distinct_labels(words: Sequence[str], is_format3: bool) -> tuple[str, ...]:
    """From format 3 on, `True` and `TRUE` are one label. `A` and `a` may be two codes."""
    spellings = {word.lower() if word.lower() in _TRUTHS else word: word for word in sorted(words)}
    return tuple(sorted(spellings.values() if is_format3 else words))


def _label_indices(words: Sequence[str], labels: Sequence[str]) -> list[int]:
    """Each word's place among the labels, or -1. Another format may have respelt it."""

    def meaning(word: str) -> str | float:
        word = _MIDNIGHT.sub("", word).casefold()
        with suppress(ValueError):
            return "" if word in _LOST_BY_PANDAS else float(_TRUTHS.get(word, word))
        return word

    exact = {label: index for index, label in enumerate(labels)}
    counts = Counter(map(meaning, labels))
    loose = {meaning(label): i for label, i in exact.items() if counts[meaning(label)] == 1}
    return [exact.get(word, loose.get(meaning(word), -1)) for word in words]
