"""Numbers such as -9999 that stand for a missing value."""

from typing import Any

import numpy as np

from .notes import note, quote_names
from .numbers import to_number
from .options import Reading

_NINES = [float("9" * whole + "." + "9" * part) for whole in range(2, 11) for part in range(4)]
_OTHERS = -8888, -7777, -6999, -32767, -32768, -(2**31), 32767, 65535, 2**31 - 1
_CODES = np.array([*(-code for code in _NINES), *(c for c in _NINES if c >= 999), *_OTHERS])
# These are often data, so they count only when they recur among many other values.
_WEAK_CODES = np.array([-200, -9.99, -9.9, 99, 99.9, 99.99])
_ALL_CODES = np.r_[_CODES, _WEAK_CODES]
_FILL_VALUE = 1e20  # netCDF, GRIB and float32's limits lie beyond


def mask_sentinels(values: np.ndarray, names: list[Any], series: Any, reading: Reading) -> None:
    """Turns them to NaN in `[rows, columns]`, except in a column whose name is None."""
    if reading.missing is not None:
        given = np.array([to_number(word, ".") for word in reading.missing], float)
        with np.errstate(over="ignore"):  # A code may have been stored as float32.
            is_given = np.isin(values, np.r_[given, given.astype(np.float32)])
        values[is_given & [name is not None for name in names]] = np.nan
        return
    earlier = reading.earlier.get("sentinels", {})
    suspect = _is_code(np.fmin.reduce(values)) | _is_code(np.fmax.reduce(values))
    found = {}
    for name, column, is_suspect in zip(names, values.T, suspect, strict=True):
        codes = [*earlier.get(name, ()), *(_find_codes(column, series) if is_suspect else ())]
        if name and (present := {code for code in codes if (column == code).any()}):
            found[name] = tuple(sorted(present))
            if not reading.format1:
                column[np.isin(column, found[name])] = np.nan
    if not found:
        return
    listed = ",".join(f"{code:.10g}" for code in sorted(set().union(*found.values())))
    where = f"{listed} lies far outside the other values of {quote_names(list(found), 4)}"
    if reading.format1:
        note(f"{where}, but this model took it for data: --missing={listed} masks it")
    else:
        reading.found["sentinels"] = found
        note(f"{where} and is read as missing; --missing '' keeps it")


def _is_code(values: np.ndarray, codes: np.ndarray = _ALL_CODES) -> np.ndarray:
    exact_enough = codes[np.abs(codes) < 2**24].astype(np.float32)
    return np.isin(values, np.r_[codes, exact_enough]) | (np.abs(values) >= _FILL_VALUE)


def _find_codes(column: np.ndarray, series: np.ndarray) -> list[float]:
    distinct, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    is_code = _is_code(distinct)
    rest = distinct[~is_code]
    if not rest.size:
        return [code for code in distinct.tolist() if -_FILL_VALUE < code <= -999]
    low, high = rest[0], rest[-1]

    def is_far(code: float, count: int) -> bool:
        if abs(code) >= _FILL_VALUE:
            return abs(code) > 1e6 * max(-low, high) and max(-low, high) < _FILL_VALUE / 1e6
        if _is_code(np.array(code), _WEAK_CODES) and (count < 3 or len(rest) < 20):
            return False
        if code < 0:
            return low >= 0 or low - code > high - low
        # Neither a peak in sales nor one series' constant price is a sentinel.
        is_steady = not np.isin(series[column == code], series[column < code]).all()
        return len(rest) > 2 and code > max(high + 3 * (high - low), 2 * high) and not is_steady

    candidates = zip(distinct[is_code].tolist(), counts[is_code], strict=True)
    return [code for code, count in candidates if is_far(code, count)]
