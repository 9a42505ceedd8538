"""Training and forecasting from a table. Dates, plots and progress bars need the `train` extra."""

from .config import TrainConfig
from .forecast import Forecast
from .forecaster import Forecaster
from .loop import Epoch
from .metrics import Scores
from .reading import read_csv
from .run import TrainResult, train
from .series import TimeSeries

__all__ = [
    "Epoch",
    "Forecast",
    "Forecaster",
    "Scores",
    "TimeSeries",
    "TrainConfig",
    "TrainResult",
    "read_csv",
    "train",
]
