"""From a DataFrame to columns."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from .column import Column


def read_frame(frame: Any) -> list[Column]:
    """An index counts as columns unless it is bare row numbers. Messages count rows from 1."""
    frame = frame.to_frame(frame.name or "") if isinstance(frame, pd.Series) else frame
    if not len(frame):
        raise ValueError("the table is empty")
    index, taken = frame.index, set(frame.columns)
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    kept = [one for one in levels if one.name is not None or one.dtype.kind not in "iu"]
    named = [(level.name, level) for level in kept if level.name not in taken]
    rows = np.arange(1, len(frame) + 1)
    cells = [(name, _cells(pd.Series(values))) for name, values in (*named, *frame.items())]
    return [Column(_name(name), pa.chunked_array([one]), rows, "row") for name, one in cells]


def _name(name: Any) -> str:
    parts = name if isinstance(name, tuple) else (name,)
    return " ".join(str(part) for part in parts if part is not None).strip()


def _cells(values: Any) -> Any:
    """Numbers and times keep their type, and all else becomes text."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    try:
        cells = pa.array(values, from_pandas=True)
        cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
        if pa.types.is_date(cells.type):
            return cells.cast(pa.timestamp("us"))
        if any(test(cells.type) for test in (pa.types.is_integer, pa.types.is_timestamp)):
            return cells
        if pa.types.is_floating(cells.type):
            return cells.cast(pa.float64())
        if not pa.types.is_duration(cells.type):
            return cells.cast(pa.string())
    except (pa.ArrowException, TypeError, OverflowError):  # a mixture, or a type that Arrow lacks
        pass
    return pa.array([str(value) for value in values], pa.string(), mask=values.isna().to_numpy())
