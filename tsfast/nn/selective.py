"""The selective-learning loss."""

from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .. import functional
from ..functional._checks import check_layout, check_positive, check_ratio
from ..functional._selective import check_residual, place


class _Tables(nn.Module):
    """The state, kept out of the module tree.

    As ordinary buffers, DistributedDataParallel would overwrite each rank's moments with rank 0's
    at every step, and `.half()` would round them.
    """

    moments: Tensor
    uncertain: Tensor
    bad_start: Tensor

    def __init__(self, num_steps: int, num_features: int) -> None:
        super().__init__()
        shape = num_steps, num_features
        self.register_buffer("moments", torch.zeros(3, *shape, dtype=torch.float32))
        self.register_buffer("uncertain", torch.zeros(shape, dtype=torch.bool))
        self.register_buffer("bad_start", torch.tensor(False), persistent=False)


class SelectiveLoss(nn.Module):
    """Mean squared error that skips uncertain and anomalous steps (arXiv 2510.25207).

    Call it on `[B, H, C]` windows with `start`, the step of each window's first target, and call
    `end_epoch()` after each epoch. After a call, `.kept` counts the elements in the loss and
    `.keep` marks them (None if nothing could be dropped). In eval mode it is the masked MSE.
    """

    _tables: _Tables

    def __init__(
        self,
        num_steps: int,
        num_features: int,
        uncertainty_ratio: float = 0.0,
        anomaly_ratio: float = 0.0,
        residual: str = "signed",
    ) -> None:
        super().__init__()
        check_positive(num_steps=num_steps, num_features=num_features)
        check_ratio("uncertainty_ratio", uncertainty_ratio)
        check_ratio("anomaly_ratio", anomaly_ratio)
        check_residual(residual)
        self.num_steps = num_steps
        self.num_features = num_features
        self.uncertainty_ratio = uncertainty_ratio
        self.anomaly_ratio = anomaly_ratio
        self.residual = residual
        self.kept: Tensor | None = None
        self.keep: Tensor | None = None
        self.__dict__["_tables"] = _Tables(num_steps, num_features)

    @property
    def moments(self) -> Tensor:
        """This epoch's residuals, `[3, num_steps, C]`: count, mean, sum of squared deviations."""
        return self._tables.moments

    @property
    def uncertain(self) -> Tensor:
        """`[num_steps, C]`, true at the steps that this epoch drops."""
        return self._tables.uncertain

    def reset_parameters(self) -> None:
        """Forget all that was seen, as is needed after `to_empty`."""
        for table in self._tables.buffers():
            table.zero_()

    def forward(
        self,
        prediction: Tensor,
        target: Tensor,
        start: Tensor | None = None,
        estimate: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        check_layout("prediction", prediction, 3, "[batch, horizon, variables]")
        if prediction.shape[2] != self.num_features:
            raise ValueError(
                f"SelectiveLoss was built with num_features={self.num_features}, but the "
                f"prediction has {prediction.shape[2]} variables (shape {list(prediction.shape)})."
            )
        tracks = self.training and self.uncertainty_ratio > 0
        bad_start = None
        if self.training and not tracks and start is not None:  # Unused, but still a mistake.
            _, bad_start = place(start, self.num_steps, prediction)
        result = functional.selective_mse(
            prediction,
            target,
            start,
            estimate,
            mask,
            anomaly_ratio=self.anomaly_ratio if self.training else 0.0,
            uncertain=self.uncertain if tracks else None,
            moments=self.moments if tracks else None,
            residual=self.residual,
        )
        loss, self.kept, self.keep = result[:3]
        if bad_start is None:
            bad_start = result.bad_start
        else:
            loss = torch.where(bad_start, torch.nan, loss)
        if bad_start is not None:
            flag = self._tables.bad_start
            flag.logical_or_(bad_start.to(flag.device))
        return loss

    def end_epoch(self, group: "dist.ProcessGroup | None" = None) -> None:
        """Choose the next epoch's uncertain steps, and clear the moments.

        Under `torch.distributed`, every rank of `group` (by default, all) must call this.
        """
        moments, bad_start = self.moments, self._tables.bad_start.int()
        if self.uncertainty_ratio > 0 and dist.is_available() and dist.is_initialized():
            moments = _merged_across_ranks(moments, group)
            dist.all_reduce(bad_start, group=group)
        self._tables.bad_start.zero_()
        if bad_start:
            raise IndexError(
                "A batch of this epoch had a start outside 0 to num_steps - horizon "
                f"(num_steps={self.num_steps}). Its loss was NaN and it changed no state."
            )
        self.uncertain.copy_(functional.uncertain_steps(moments, self.uncertainty_ratio))
        self.moments.zero_()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "SelectiveLoss":
        def move_only(table: Tensor) -> Tensor:
            moved = fn(table)
            return moved if moved.dtype == table.dtype else table.to(moved.device)

        self._tables._apply(move_only)
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._save_to_state_dict(*args, **kwargs)
        self._tables._save_to_state_dict(*args, **kwargs)

    def _load_from_state_dict(
        self,
        state: dict[str, Any],
        prefix: str,
        metadata: dict[str, Any],
        strict: bool,
        missing: list[str],
        unexpected: list[str],
        errors: list[str],
    ) -> None:
        tables, keys = self._tables, (prefix + "moments", prefix + "uncertain")
        super()._load_from_state_dict(state, prefix, metadata, strict, missing, unexpected, errors)
        unexpected[:] = [key for key in unexpected if key not in keys]
        own = {key: state[key] for key in keys if key in state}
        tables._load_from_state_dict(own, prefix, metadata, strict, missing, unexpected, errors)
        tables.bad_start = tables.uncertain.new_zeros(())  # `to_empty` leaves garbage in it.

    def extra_repr(self) -> str:
        return (
            f"{self.num_steps}, {self.num_features}, uncertainty_ratio={self.uncertainty_ratio}, "
            f"anomaly_ratio={self.anomaly_ratio}, residual={self.residual!r}"
        )


def _merged_across_ranks(moments: Tensor, group: "dist.ProcessGroup | None") -> Tensor:
    count, mean, squares = moments.double()
    totals = torch.stack((count, count * mean))
    dist.all_reduce(totals, group=group)
    overall_mean = totals[1] / totals[0].clamp(min=1)
    squares = squares + count * (mean - overall_mean).square()
    dist.all_reduce(squares, group=group)
    return torch.stack((totals[0], overall_mean, squares)).float()
