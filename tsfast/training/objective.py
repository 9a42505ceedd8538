"""What training minimises: a base loss, over the elements that selective learning keeps."""

import torch
from torch import Tensor

from .. import functional, losses
from ..nn import SelectiveLoss
from .config import TrainConfig
from .networks import Network
from .windows import Batch, Windows

_POINT_LOSSES = {"mse": functional.masked_mse, "mae": losses.mae, "mse+mae": losses.mse_mae}


def count_valid(target: Tensor, mask: Tensor | None) -> Tensor:
    return target.new_full((), target.numel(), dtype=torch.int64) if mask is None else mask.sum()


class Objective:
    def __init__(
        self, network: Network, config: TrainConfig, windows: Windows, estimator: Network | None
    ) -> None:
        self.network, self.estimator = network, estimator
        self.name = "pinball" if network.quantiles else config.loss
        self.selective = None
        if config.uncertainty_ratio or config.anomaly_ratio:
            self.selective = SelectiveLoss(
                windows.stop,
                windows.targets_per_window // windows.horizon,
                config.uncertainty_ratio,
                config.anomaly_ratio,
                config.residual,
                loss="mae" if self.name == "mae" else "mse",
            ).to(windows.device)

    def base_loss(self, output: Tensor, target: Tensor, mask: Tensor | None) -> Tensor:
        if self.name == "pinball":
            return losses.pinball(output, target, self.network.quantiles, mask)
        return _POINT_LOSSES[self.name](output, target, mask)

    def __call__(self, output: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        """The training loss, and the number of elements that it is the mean of."""
        if self.selective is None:
            return self.base_loss(output, batch.y, batch.y_mask), count_valid(batch.y, batch.y_mask)
        estimate = None
        if self.estimator is not None:
            with torch.no_grad():
                estimate = self.estimator(batch.x, batch.x_mask)[..., self.network.targets]
        point = self.network.point(output)
        loss = self.selective(point, batch.y, batch.start, estimate, batch.y_mask)
        if self.name != self.selective.loss:
            loss = self.base_loss(output, batch.y, self.selective.keep)
        assert self.selective.kept is not None
        return loss, self.selective.kept
