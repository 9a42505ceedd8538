"""The settings of a training run."""

import inspect
import math
from dataclasses import Field, InitVar, dataclass, field, fields
from itertools import takewhile
from numbers import Integral, Real
from typing import Any

from .._moved import old_names
from .networks import MODELS

__getattr__ = old_names(__name__)

CHOICES = {
    "model": tuple(MODELS),
    "loss": ("mse", "mae", "mse+mae"),
    "precision": ("fp32", "bf16", "fp16"),
    "schedule": ("constant", "decay"),
    "residual": ("signed", "absolute"),
}
_FITTED_IF_UNSET = ("model", "lookback", "horizon", "split", "batch_size")


def _setting(default: Any, description: str) -> Any:
    return field(default=default, metadata={"help": description})


@dataclass(frozen=True, kw_only=True)
class TrainConfig:
    """The settings of a training run. Each is also a flag of `tsfast train`.

    `train` fits `model`, `lookback`, `horizon`, `split` and `batch_size` to the table if they are
    left unset. It never changes a value that was passed, even one that equals the default.
    `dataclasses.replace`, copies and pickles keep a setting unset; `dataclasses.asdict` does not.

    Args:
        {settings}
        model_args: Further arguments of the model's constructor. The flag is `--set`.
        split: The training, validation and test rows, as three fractions or three counts. "etth"
            and "ettm" are the papers' splits of the ETT data.

    Raises:
        ValueError: A setting is of the wrong type, out of range, or not among its choices.
            `train` checks `split` and the names in `model_args`.

    Examples:
        >>> from dataclasses import replace
        >>> from tsfast.training import TrainConfig
        >>> config = TrainConfig(model="nbeats", horizon=12, model_args={"width": 64})
        >>> replace(config, epochs=3).lookback  # Still unset, so a short table may lower it.
        96
    """

    _unset: InitVar[tuple[str, ...]] = _FITTED_IF_UNSET  # Must stay first: see `__new__`.
    model: str = _setting("patchmixer", "the model; demand if there is a target")
    model_args: dict[str, Any] = field(default_factory=dict)
    target: str | None = _setting(None, "the column to forecast, for models with one output")
    lookback: int = _setting(96, "rows that the model sees")
    horizon: int = _setting(24, "rows that it forecasts")
    split: str | tuple[float, float, float] = (0.7, 0.1, 0.2)
    epochs: int = _setting(30, "the most passes over the training rows")
    patience: int = _setting(5, "stop after this many epochs with no better validation loss")
    batch_size: int = _setting(64, "windows in a batch, over all processes")
    accumulate: int = _setting(1, "batches in an optimiser step")
    drop_last: bool = _setting(False, "skip the short step that ends each epoch")
    loss: str = _setting("mse", "the loss of point forecasts; quantiles use the pinball loss")
    lr: float = _setting(1e-3, "AdamW's learning rate")
    schedule: str = _setting("constant", "decay: lr/25 in epoch 1, x0.9 an epoch after epoch 4")
    beta1: float = _setting(0.9, "AdamW's first beta")
    weight_decay: float = _setting(0.01, "AdamW's weight decay")
    clip_norm: float = _setting(0.0, "the greatest gradient norm; 0 for no limit")
    precision: str = _setting("fp32", "bf16 and fp16 are mixed precision")
    uncertainty_ratio: float = _setting(0.0, "selective learning: share of uncertain steps to drop")
    anomaly_ratio: float = _setting(0.0, "selective learning: share of anomalous steps to drop")
    residual: str = _setting("signed", "selective learning: the residual whose variance is taken")
    seed: int = _setting(0, "seeds the weights, the order of the windows and dropout")
    future: tuple[str, ...] = _setting((), "columns known ahead, for the demand models")
    static: tuple[str, ...] = _setting((), "columns with one value a series, for the demand models")
    non_negative: bool = _setting(False, "keep forecasts at 0 or above")
    season: int = _setting(0, "rows in a season, for the scores; 0 takes it from the dates")

    def __new__(cls, *_: Any, **settings: Any) -> "TrainConfig":
        # Only here can a default be told from an equal value that was given. `dataclasses.replace`
        # passes its caller's changes first, then the original's `_unset`, then the other fields.
        given = set(takewhile(lambda name: name != "_unset", settings))
        unset = settings.get("_unset", _FITTED_IF_UNSET)
        config = super().__new__(cls)
        vars(config)["_unset"] = tuple(name for name in unset if name not in given)
        return config

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_unset": ()} | state)  # In a pickle without it, all counts as given.

    def __post_init__(self, _unset: tuple[str, ...]) -> None:
        for setting in fields(self):
            self._make_plain(setting.name, getattr(self, setting.name), setting.default)
        for name, choices in CHOICES.items():
            self._check(name, getattr(self, name) in choices, f"one of {', '.join(choices)}")
        for name in ("lookback", "horizon", "epochs", "patience", "batch_size", "accumulate"):
            self._check(name, getattr(self, name) >= 1, "at least 1")
        for name in ("uncertainty_ratio", "anomaly_ratio", "beta1"):
            self._check(name, 0 <= getattr(self, name) < 1, "at least 0 and less than 1")
        for name in ("weight_decay", "clip_norm", "seed", "season"):
            self._check(name, 0 <= getattr(self, name) < math.inf, "0 or more")
        self._check("lr", 0 < self.lr < math.inf, "above 0")

    def _make_plain(self, name: str, value: Any, default: Any) -> None:
        """NumPy scalars would make a checkpoint that `weights_only=True` refuses."""
        if value is default:
            return
        if default == ():
            value = (value,) if isinstance(value, str) else tuple(map(str, value))
        if isinstance(default, int | float) and not isinstance(default, bool):
            whole = isinstance(default, int)
            kind = Integral if whole else Real
            self._check(name, isinstance(value, kind), "a whole number" if whole else "a number")
        object.__setattr__(self, name, _plain(name, value))

    def _is_unset(self, name: str) -> bool:
        return name in vars(self)["_unset"] and getattr(self, name) == getattr(TrainConfig, name)

    def _check(self, name: str, holds: bool, expected: str) -> None:
        if not holds:
            raise ValueError(f"{name} must be {expected}, got {getattr(self, name)!r}")

    def learning_rate(self, epoch: int) -> float:
        """Compute the learning rate that `schedule` gives an epoch.

        Args:
            epoch: The epoch's number, counted from 1.

        Returns:
            AdamW's learning rate throughout that epoch.
        """
        if self.schedule == "constant":
            return self.lr
        return self.lr / 25 if epoch == 1 else self.lr * 0.9 ** max(epoch - 4, 0)


def _plain(name: str, value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(f"{name}[{key!r}]", item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return tuple(_plain(name, item) for item in value)
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise ValueError(
        f"{name} must be made of numbers, strings and tuples to be saved in a checkpoint, "
        f"got {type(value).__name__}"
    )


def _docstring_line(setting: Field[Any]) -> str:
    text = setting.metadata["help"]
    if setting.name in CHOICES:
        text = f"One of {', '.join(map(repr, CHOICES[setting.name]))} ({text})"
    return f"{setting.name}: {text[0].upper()}{text[1:]}."


# `help(TrainConfig)` shows what `--help` does, and the signature without `self` and `_unset`.
_lines = "\n    ".join(_docstring_line(one) for one in fields(TrainConfig) if one.metadata)
TrainConfig.__doc__ = inspect.cleandoc(TrainConfig.__doc__ or "").replace("{settings}", _lines)
_parameters = list(inspect.signature(TrainConfig.__init__).parameters.values())
TrainConfig.__signature__ = inspect.Signature(_parameters[2:])  # type: ignore[attr-defined]
