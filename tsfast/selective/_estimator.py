"""The small frozen model that the anomaly mask needs."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..functional._checks import check_positive
from ..models import DLinear
from ..nn._least_squares import LeastSquares

_PASSES_IF_TARGETS_ARE_MISSING = 10


class _Estimator(DLinear):
    """Takes the batches that it was fitted to, whatever their dtype, with NaN where missing."""

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        if isinstance(x, Tensor):
            x = x.to(next(self.parameters()).dtype)
            mask = ~x.isnan() if mask is None else mask
        return super().forward(x, mask)


def fit_estimator(
    batches: Iterable[Any], horizon: int | None = None, device: str | torch.device | None = None
) -> DLinear:
    """Fit the model whose forecast `SelectiveLoss` takes as `estimate`.

    It is a DLinear, fitted by least squares in one pass, so it has no learning rate to tune. NaN
    marks a missing value. If targets are missing, `batches` is read ten times.

    Args:
        batches: The training batches, such as a `DataLoader`'s. Each is a sequence that starts with
            the histories `[B, L, C]` and their targets `[B, H, C]`, or a dict that has those as
            `past_values` and `future_values`, and perhaps their `_observed_mask`s.
        horizon: H, if the targets have earlier steps before their last H, as in the Time Series
            Library.
        device: Where to fit and keep the model. By default, where the batches are.

    Returns:
        The frozen model, which maps `[B, L, C]` to `[B, H, C]` in float32.

    Raises:
        TypeError: A batch is of another form.
        ValueError: The shapes disagree, a value is infinite, or there is no observed target.

    Examples:
        >>> windows = torch.arange(200.0).sin().unfold(0, 30, 1)[..., None]
        >>> x, y = windows[:, :24], windows[:, 24:]
        >>> estimator = tsfast.selective.fit_estimator([(x, y)])
        >>> bool((estimator(x) - y).abs().max() < 0.05)
        True
    """
    if horizon is not None:
        check_positive(horizon=horizon)
    fit, estimator = None, None
    for _ in range(_PASSES_IF_TARGETS_ARE_MISSING):
        for batch in batches:
            x, y = (part.to(device) for part in _windows(batch, horizon))
            sizes = x.shape[1], y.shape[1]
            fit = fit or LeastSquares(*sizes)
            if sizes != fit.sizes:
                raise ValueError(
                    f"A batch has a lookback and a horizon of {sizes}, but the first had "
                    f"{fit.sizes}: the estimator needs windows of one size."
                )
            fit.add(x, y)
        if fit is None or not fit.rows:  # A generator gives its batches only once.
            break
        fit.solve()
        estimator = _as_dlinear(*fit.as_linear(), x.shape[2]).to(x.device)
        if not fit.missing:
            break
        fit.clear()
    if estimator is None:
        raise ValueError("There is no window with an observed history and target to fit.")
    return estimator


def _windows(batch: Any, horizon: int | None) -> tuple[Tensor, Tensor]:
    if isinstance(batch, Mapping):
        batch = [_observed(batch, part) for part in ("past", "future")]
    pair = batch[:2] if isinstance(batch, tuple | list) else ()
    if len(pair) < 2 or not all(isinstance(part, Tensor) for part in pair):
        raise TypeError(
            "A batch must start with two tensors, the histories and their targets. Put a data set "
            "in a DataLoader, or pick them out, as in ((b['x'], b['y']) for b in loader)."
        )
    x, y = pair
    if x.dim() != 3 or y.dim() != 3 or x.shape[::2] != y.shape[::2] or 0 in (x.numel(), y.numel()):
        raise ValueError(
            "The histories must be [batch, lookback, variables] and the targets [batch, horizon, "
            f"variables], not {list(x.shape)} and {list(y.shape)}. Pass batches, not single "
            "windows, and only the variables that are forecast."
        )
    if horizon and horizon > y.shape[1]:
        raise ValueError(f"horizon={horizon}, but the targets have only {y.shape[1]} steps.")
    return x, y[:, -horizon:] if horizon else y


def _observed(batch: Mapping[str, Any], part: str) -> Any:
    values, mask = batch.get(f"{part}_values"), batch.get(f"{part}_observed_mask")
    return values if values is None or mask is None else values.where(mask != 0, torch.nan)


def _as_dlinear(weight: Tensor, bias: Tensor, variables: int) -> DLinear:
    """The trend and the remainder add up to the window, so both take the same map."""
    horizon, lookback = weight.shape
    with torch.device("meta"):  # So as to draw no random numbers.
        model = _Estimator(variables, lookback, horizon)
    for layer in (model.trend, model.remainder):
        layer.load_state_dict({"weight": weight.clone(), "bias": bias / 2}, assign=True)
    return model.requires_grad_(False)
