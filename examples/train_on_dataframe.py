"""Train on a DataFrame of several stores' sales, then forecast and plot the next two weeks.

It needs `pip install ".[train]"`, and writes forecast.png into the current folder.
"""

import numpy as np
import pandas as pd

from tsfast.training import TrainConfig, train

random = np.random.default_rng(0)
days = pd.date_range("2023-01-01", periods=730)
weekends = np.where(days.day_of_week >= 5, 1.5, 1.0)
table = pd.concat(
    pd.DataFrame({"store": store, "date": days, "sales": random.poisson(level * weekends)})
    for store, level in {"north": 40, "centre": 200, "south": 90}.items()
)

config = TrainConfig(lookback=56, horizon=14, epochs=5, model_args={"d_model": 16})
result = train(table, config)
print(result.test)

forecast = result.forecaster.forecast(table)
print(forecast.to_frame().head())
forecast.plot("forecast.png")
print("Wrote forecast.png.")
