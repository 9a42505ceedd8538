"""Training and forecasting from a table. Files, plots and progress bars need the `train` extra."""

from .._moved import old_names as _old_names
from ..tables import read_csv, read_table
from ..tables.series import TimeSeries
from .config import TrainConfig
from .forecasting.forecast import Forecast
from .forecasting.forecaster import Forecaster
from .forecasting.scores import Scores
from .loop import Epoch
from .run import TrainResult, train

__getattr__ = _old_names(__name__)

__all__ = [
    "Epoch",
    "Forecast",
    "Forecaster",
    "Scores",
    "TimeSeries",
    "TrainConfig",
    "TrainResult",
    "read_csv",
    "read_table",
    "train",
]
