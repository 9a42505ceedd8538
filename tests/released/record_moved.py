"""Pickle the objects whose classes have moved: `python record_moved.py NEW_FILE`.

The files in moved/ were made with the package of commit 8a4260a, and never change. This made
objects.pickle. functions.pickle holds each name of `tsfast.functional`, and tuples.pt two results.
"""

import pickle
import sys

import numpy as np
import pandas as pd
import torch

from tsfast import functional
from tsfast.training import TrainConfig, read_table, train


class PortablePickler(pickle.Pickler):
    """Stores NumPy's and pandas' objects as public calls, which every release of them takes."""

    def reducer_override(self, value):
        if isinstance(value, pd.DatetimeIndex):
            return pd.DatetimeIndex, (value.to_numpy(),)
        if isinstance(value, pd.offsets.BaseOffset):
            return pd.tseries.frequencies.to_offset, (value.freqstr,)
        if isinstance(value, np.ndarray):
            return np.array, (value.tolist(), value.dtype.str)
        if isinstance(value, np.generic):
            return type(value), (value.item(),)
        return NotImplemented


def objects():
    days = pd.bdate_range("2024-01-01", periods=30)
    stores = [
        pd.DataFrame({"store": store, "date": days, "sales": level + np.arange(30) % 5})
        for store, level in (("north", 10), ("south", 50))
    ]
    series = read_table(pd.concat(stores))
    config = TrainConfig(model="dlinear", lookback=5, horizon=2, epochs=1)
    result = train(series, config, device="cpu")
    x = torch.randn(2, 6, 2)
    weight, bias, mean, variance = torch.rand(4, 2).clone().unbind()
    return {
        "series": series,
        "forecast": result.forecaster.forecast(series),
        "forecaster": result.forecaster,
        "config": TrainConfig(horizon=24, epochs=1),
        "result": result,
        "x": x,
        "decomposition": functional.decompose(x, 3),
        "norm": functional.BatchNormState(weight, bias, mean, variance, None, False, 0.1, 1e-5),
        "stats": functional.revin_norm(x)[1],
        "selective": functional.selective_mse(x, x.flip(1)),
    }


if __name__ == "__main__":
    torch.manual_seed(0)
    with open(sys.argv[1], "xb") as file:
        PortablePickler(file, protocol=4).dump(objects())
