"""The selective-learning loss."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.modules.module import register_module_module_registration_hook
from torch.nn.parallel import DistributedDataParallel

from .. import functional
from ..functional._checks import check_layout, check_positive, check_ratio
from ..functional._selective import check_residual, selective_loss
from ._base import Layer
from ._neuralforecast import PointLoss, RunningEstimator

_TABLES = "moments", "uncertain"
_LOSSES = "mse", "mae", "huber"
_EPOCHS_BEFORE_WARNING = 3


class _Tables(nn.Module):
    """Where a pickle of format 1 keeps the loss's state."""


class _Reminders:
    """Warns, once each, of the two mistakes that a training loop can make in silence."""

    def __init__(self) -> None:
        self.epochs = 0.0  # How many times over the windows have been seen since `end_epoch`.
        self._said: set[str] = set()

    def note_batch(self, share_of_epoch: float) -> None:
        self.epochs += share_of_epoch
        if self.epochs > _EPOCHS_BEFORE_WARNING:
            self._say(
                f"SelectiveLoss has seen its steps over {_EPOCHS_BEFORE_WARNING} times without "
                "end_epoch(). Call that after each epoch: only then are uncertain steps chosen."
            )
        if not torch.is_grad_enabled():
            self._say(
                "SelectiveLoss was called in training mode under no_grad, so it dropped steps, and "
                "counted this batch as training. For validation, call its eval() first."
            )

    def _say(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            warnings.warn(message, stacklevel=6)  # The caller of the module.


class SelectiveLoss(Layer, PointLoss):
    """A loss that skips uncertain and anomalous steps (arXiv 2510.25207).

    Call it on each batch, and call `end_epoch()` after each epoch. In eval mode it drops nothing,
    and changes no state. `tsfast.selective` has helpers that give `start` and `estimate`.

    Each mask drops the scores beyond a quantile, which is interpolated as in `torch.quantile`. Ties
    are kept, so a ratio of 0 drops nothing. The masks carry no gradient. Masked, NaN and unvisited
    steps take no part in a quantile, and a NaN prediction is never dropped, so the loss shows it.

    It warns once after about `3 * num_steps` windows without `end_epoch()`, and once if it is
    called in training mode under `no_grad`. Neither warning works in a compiled or a CUDA graph.

    Its buffers stay float32 under `.half()`. `DistributedDataParallel` does not overwrite them, if
    the loss is part of the model before that is wrapped.

    With the anomaly mask alone, it also serves as a neuralforecast model's `loss=`. It then fits
    its own estimator to the first 64 training batches, and does so again after loading. A model
    with `recurrent=True` needs `h_train=h`, since nothing can be dropped from a single step.

    Args:
        num_steps: The length of the training series that the windows' targets are cut from. Only
            `uncertainty_ratio` needs it.
        num_features: C, the number of variables. Only `uncertainty_ratio` needs it.
        uncertainty_ratio: The share of each variable's steps to drop: those whose residuals varied
            most in the epoch before. The first epoch drops none.
        anomaly_ratio: The share of each window's steps to drop, for each variable: those where
            `|target - prediction| - |target - estimate|` is lowest.
        residual: Whether the variance is of the "signed" residual, as in the paper, or of the
            "absolute" one, as in its authors' code.
        loss: "mse", "mae" or "huber". The masks are the same for all three. "mse" is the fastest,
            because its kernel also sums the errors.
        delta: The error at which the Huber loss turns from quadratic to linear.

    Attributes:
        kept: After a call, how many elements the loss was the mean of.
        keep: Which ones, as `[B, H, C]` booleans. None if nothing could be dropped.
        moments: This epoch's residuals, `[3, num_steps, C]`: their count, mean and sum of squared
            deviations.
        uncertain: `[num_steps, C]`, true at the steps that this epoch drops.

    Raises:
        TypeError: A size is not an integer.
        ValueError: A size is under 1 or is needed and missing, a ratio is not from 0 to under 1,
            `delta` is not above 0, or `residual` or `loss` is unknown.

    Examples:
        >>> criterion = tsfast.SelectiveLoss(500, 7, uncertainty_ratio=0.3)
        >>> for epoch in range(2):
        ...     prediction, target = torch.randn(2, 8, 24, 7)
        ...     loss = criterion(prediction, target, start=torch.arange(8))
        ...     criterion.end_epoch()
        >>> bool(criterion.kept < target.numel())
        True
    """

    moments: Tensor
    uncertain: Tensor

    def __init__(
        self,
        num_steps: int | None = None,
        num_features: int | None = None,
        uncertainty_ratio: float = 0.0,
        anomaly_ratio: float = 0.0,
        residual: str = "signed",
        loss: str = "mse",
        delta: float = 1.0,
    ) -> None:
        super().__init__()
        sizes = {"num_steps": num_steps, "num_features": num_features}
        check_positive(**{name: size for name, size in sizes.items() if size is not None})
        check_ratio("uncertainty_ratio", uncertainty_ratio)
        check_ratio("anomaly_ratio", anomaly_ratio)
        check_residual(residual)
        if uncertainty_ratio > 0 and None in sizes.values():
            raise ValueError(
                "uncertainty_ratio needs num_steps and num_features: give the training series' "
                "length and its number of variables."
            )
        if loss not in _LOSSES:
            raise ValueError(f"loss must be 'mse', 'mae' or 'huber', not {loss!r}.")
        if not 0 < delta < math.inf:
            raise ValueError(f"delta must be above 0, not {delta}.")
        self.num_steps = num_steps
        self.num_features = num_features
        self.uncertainty_ratio = uncertainty_ratio
        self.anomaly_ratio = anomaly_ratio
        self.residual = residual
        self.loss = loss
        self.delta = delta
        self.kept: Tensor | None = None
        self.keep: Tensor | None = None
        self._reminders = _Reminders()
        self._own_estimator: RunningEstimator | None = None
        shape = num_steps or 0, num_features or 0
        self.register_buffer("moments", torch.zeros(3, *shape, dtype=torch.float32))
        self.register_buffer("uncertain", torch.zeros(shape, dtype=torch.bool))
        # No buffer: tools that load a state dict would leave it on meta, or ask for its key.
        self._bad_start = torch.tensor(False, device="cpu")
        self._bad_start_on(self.moments.device)
        _exempt_tables_from_broadcasts()

    def __setstate__(self, state: dict[str, Any]) -> None:
        added = {"loss": "mse", "delta": 1.0, "_reminders": _Reminders(), "_own_estimator": None}
        super().__setstate__(added | state)  # Older pickles lack these.
        if (tables := self.__dict__.pop("_tables", None)) is not None:
            for name in _TABLES:
                self.register_buffer(name, getattr(tables, name))
            self._bad_start = torch.tensor(False) if tables.moments.is_meta else tables.bad_start
        _exempt_tables_from_broadcasts()

    def reset_parameters(self) -> None:
        """Forget all that was seen, as is needed after `to_empty`."""
        for table in (self.moments, self.uncertain, self._bad_start):
            table.zero_()
        self._reminders.epochs, self._own_estimator = 0.0, None

    def forward(
        self,
        prediction: Tensor | None = None,
        target: Tensor | None = None,
        start: Tensor | None = None,
        estimate: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        y: Tensor | None = None,
        y_hat: Tensor | None = None,
        y_insample: Tensor | None = None,
    ) -> Tensor:
        """The loss of a batch. In training mode, this also records its residuals.

        Args:
            prediction: `[B, H, C]` windows.
            target: Of the same shape.
            start: `[B]` integers from 0 to `num_steps - H`, the step of each window's first
                target. Training with an `uncertainty_ratio` needs it. To capture the call in a
                CUDA graph, make it an int64 tensor on the GPU.
            estimate: `[B, H, C]`, a small frozen model's forecast. Training with an
                `anomaly_ratio` needs it.
            mask: True where a target counts. Sizes of 1 are repeated.
            y: neuralforecast's name for `target`. Its `mask` also weights the errors.
            y_hat: Its name for `prediction`.
            y_insample: Its `[B, L, C]` histories, from which the loss makes its own `estimate`.

        Returns:
            The mean loss over the elements that no mask drops, or 0 if there are none.

        Raises:
            TypeError: An input is not a floating-point tensor, or `start` does not hold integers.
            ValueError: The shapes or devices disagree, or a needed argument is missing.
            IndexError: A `start` on the CPU is out of range. On a GPU or in a compiled graph, the
                loss is NaN instead, and `end_epoch` raises.
        """
        weights = None
        if isinstance(y_hat, Tensor):
            prediction, target, weights = y_hat, y, mask
            if self.training:
                estimate = self._estimate_for_neuralforecast(y_insample, y, mask)
        if prediction is None or target is None:
            raise TypeError("SelectiveLoss needs a prediction and a target: pass both as tensors.")
        check_layout("prediction", prediction, 3, "[batch, horizon, variables]")
        batch, horizon, variables = prediction.shape
        if self.num_features is not None and variables != self.num_features:
            raise ValueError(
                f"SelectiveLoss was built with num_features={self.num_features}, but the "
                f"prediction has {variables} variables (shape {list(prediction.shape)})."
            )
        tracks = self.training and self.uncertainty_ratio > 0
        checks = self.training and start is not None  # A start can be unused, yet a mistake.
        tables = (self.uncertain, self.moments) if tracks else (None, None)
        bad_start_seen = self._bad_start_on(prediction.device) if checks else None
        ratio = self.anomaly_ratio if self.training else 0.0
        num_steps = self.num_steps if checks else None
        is_mse = self.loss == "mse" and weights is None
        windows = (prediction, target) if is_mse else map(_detached, (prediction, target))
        operands = *windows, start, estimate, mask, *tables, bad_start_seen
        loss, kept, keep, bad_start = selective_loss(operands, ratio, self.residual, num_steps)
        self.kept, self.keep = kept, keep
        if (tracks or ratio) and not torch.compiler.is_compiling():  # A count would recompile.
            self._reminders.note_batch(batch / (len(self.uncertain) - horizon + 1) if tracks else 0)
        if is_mse:
            return loss
        error = prediction.to(loss.dtype) - target.to(loss.dtype)
        loss = self._mean(error if keep is None else error.where(keep, 0), weights, keep, kept)
        return loss if bad_start is None else torch.where(bad_start, torch.nan, loss)

    def _mean(self, error: Tensor, weights: Tensor | None, keep: Any, kept: Tensor) -> Tensor:
        """The loss of errors that are 0 where they are not kept."""
        if self.loss == "huber":
            zeros = error.new_zeros(()).expand_as(error)
            terms = F.huber_loss(error, zeros, reduction="none", delta=self.delta)
        else:
            terms = error.abs() if self.loss == "mae" else error.square()
        if weights is None:
            return terms.sum() / kept.clamp(min=1)
        weights = weights.to(terms.dtype).where(keep, 0)
        return (terms * weights).sum() / weights.sum().where(kept > 0, 1)

    def _estimate_for_neuralforecast(
        self, history: Tensor | None, target: Tensor | None, mask: Tensor | None
    ) -> Tensor | None:
        if self.uncertainty_ratio > 0:
            raise ValueError(
                "neuralforecast does not tell a loss where its windows lie, which the uncertainty "
                "mask needs. Use the anomaly mask alone, as in SelectiveLoss(anomaly_ratio=0.3)."
            )
        if self.anomaly_ratio == 0 or history is None or target is None:
            return None
        sizes = history.shape[1], target.shape[1]
        if self._own_estimator is None or self._own_estimator.fit.sizes != sizes:
            self._own_estimator = RunningEstimator(*sizes)
        return self._own_estimator(history, target, mask)

    def end_epoch(self, group: "dist.ProcessGroup | None" = None) -> None:
        """Choose the next epoch's uncertain steps, and clear the moments.

        Args:
            group: Under `torch.distributed`, the ranks whose moments are merged. By default, all.
                Each of them must call this.

        Raises:
            IndexError: A batch of this epoch had a `start` out of range that could not be checked
                at the time.
        """
        moments, bad_start = self.moments, self._bad_start.to(self.moments.device, torch.int32)
        if self.uncertainty_ratio > 0 and dist.is_available() and dist.is_initialized():
            moments = _merged_across_ranks(moments, group)
            dist.all_reduce(bad_start, group=group)
        self._bad_start.zero_()
        self._reminders.epochs = 0.0
        if bad_start:
            raise IndexError(
                "A batch of this epoch had a start outside 0 to num_steps - horizon "
                f"(num_steps={self.num_steps}). Its loss was NaN and it changed no state."
            )
        if moments.numel():
            self.uncertain.copy_(functional.uncertain_steps(moments, self.uncertainty_ratio))
        self.moments.zero_()

    def _bad_start_on(self, device: torch.device) -> Tensor | None:
        """Whether this epoch had a start outside the table, kept where the kernels can set it."""
        if device.type == "meta":
            return None
        if self._bad_start.device != device:
            with torch.inference_mode(False):
                self._bad_start = self._bad_start.to(device)
        return self._bad_start

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "SelectiveLoss":
        tables = self.moments, self.uncertain

        def without_rounding(tensor: Tensor) -> Tensor:
            changed = fn(tensor)
            if changed.dtype != tensor.dtype and any(tensor is table for table in tables):
                return tensor.to(changed.device)
            return changed

        super()._apply(without_rounding, recurse)
        self._bad_start_on(self.moments.device)
        return self

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._bad_start.zero_()

    def extra_repr(self) -> str:
        return (
            f"{self.num_steps}, {self.num_features}, uncertainty_ratio={self.uncertainty_ratio}, "
            f"anomaly_ratio={self.anomaly_ratio}, residual={self.residual!r}, loss={self.loss!r}"
        )


def _detached(value: Any) -> Any:
    """What is no tensor is left for the checks to name."""
    return value.detach() if isinstance(value, Tensor) else value


@functools.cache
def _exempt_tables_from_broadcasts() -> None:
    """DistributedDataParallel copies rank 0's buffers over the others' at every step.

    Each rank's moments are its own. Only the outermost module can name buffers to skip, so they
    are added to the wrapper's list at the moment that it takes its module.
    """

    def exempt(parent: nn.Module, name: str, child: nn.Module | None) -> None:
        if isinstance(parent, DistributedDataParallel) and name == "module" and child is not None:
            for path, module in child.named_modules():
                if isinstance(module, SelectiveLoss):
                    parent.parameters_to_ignore.update(
                        f"{path}.{table}" if path else table for table in _TABLES
                    )

    register_module_module_registration_hook(exempt)


def _merged_across_ranks(moments: Tensor, group: "dist.ProcessGroup | None") -> Tensor:
    count, mean, squares = moments.double()
    totals = torch.stack((count, count * mean))
    dist.all_reduce(totals, group=group)
    overall_mean = totals[1] / totals[0].clamp(min=1)
    squares = squares + count * (mean - overall_mean).square()
    dist.all_reduce(squares, group=group)
    return torch.stack((totals[0], overall_mean, squares)).float()
