"""The training loop: optimiser steps, epochs and early stopping."""

import math
import time
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from .._extras import require
from ..tables.notes import note
from . import graph
from .config import TrainConfig
from .forecasting.scores import predictions
from .networks import Network
from .objective import Objective, count_valid
from .optimizer import Optimizer
from .ranks import Ranks, seed_from
from .windows import Windows

_HALF_DTYPES = {"bf16": torch.bfloat16, "fp16": torch.float16}


@dataclass(frozen=True)
class Epoch:
    """The record of one pass over the training windows.

    Attributes:
        number: The epoch's number, counted from 1.
        train_loss: The mean loss over the targets that training kept, on standardised data.
        validation_loss: The mean loss over every observed validation target, likewise.
        dropped: The share of the observed training targets that selective learning left out.
        seconds: How long the epoch took, with its validation.
    """

    number: int
    train_loss: float
    validation_loss: float
    dropped: float
    seconds: float


class Loop:
    """Trains one network. Between epochs, `state_dict()` holds all that the next one depends on.

    Random numbers are seeded afresh for each epoch, so no generator's state needs saving.
    """

    def __init__(
        self,
        network: Network,
        config: TrainConfig,
        training: Windows,
        validation: Windows,
        ranks: Ranks,
        estimator: Network | None = None,
        cuda_graph: bool = True,
    ) -> None:
        self.network, self.config, self.ranks = network, config, ranks
        self.training, self.validation = training, validation
        self.objective = Objective(network, config, training, estimator)
        self.ddp = DistributedDataParallel(network) if ranks.world_size > 1 else None
        self.optimizer = Optimizer(network, config, ranks.device)
        self.graphs = None
        if cuda_graph and graph.has_graphs(ranks.device):
            if self.ddp is None:
                self.graphs = graph.StepGraphs(ranks.device)
            else:  # A capture that failed on one rank would leave the others waiting for it.
                note("with several processes, steps run eagerly and not as a CUDA graph")
        self.history: list[Epoch] = []
        self.best_weights: dict[str, Tensor] = {}

    @property
    def best(self) -> Epoch:
        return min(self.history, key=lambda epoch: epoch.validation_loss)

    @property
    def finished(self) -> bool:
        done = len(self.history)
        stalled = done > 0 and done - self.best.number >= self.config.patience
        return stalled or done >= self.config.epochs

    def run_epoch(self, progress: bool = False) -> Epoch:
        began, number = time.perf_counter(), len(self.history) + 1
        steps: Any = self.begin_epoch(number)
        if progress:
            steps = require("tqdm").tqdm(steps, f"epoch {number}", leave=False, disable=None)
        # Allocated once: a small tensor kept from each step would fragment the heap.
        totals = torch.empty(len(steps), 3, device=self.ranks.device)
        for index, indices in enumerate(steps):
            totals[index] = self.step(indices)
        loss_sum, kept, valid = totals.cpu().double().sum(0)
        if self.objective.selective is not None:
            self.objective.selective.end_epoch()
        self.ranks.broadcast_buffers(self.network)
        train_loss, validation_loss = float(loss_sum / kept.clamp(min=1)), self.validate()
        if not math.isfinite(train_loss + validation_loss):
            raise ValueError(
                f"training diverged in epoch {number} (loss {train_loss}, validation loss "
                f"{validation_loss}): lower --lr, set --clip-norm, or use --precision fp32"
            )
        dropped = float((valid - kept) / valid.clamp(min=1))
        epoch = Epoch(number, train_loss, validation_loss, dropped, time.perf_counter() - began)
        self.history.append(epoch)
        if self.best is epoch:
            self.best_weights = _copy_to_cpu(self.network.model.state_dict())
        return epoch

    def begin_epoch(self, number: int) -> tuple[Tensor, ...]:
        """Prepares the epoch, and gives each step's windows: the same on every rank."""
        config = self.config
        self.network.train()
        self.optimizer.set_lr(config.learning_rate(number))
        self.ranks.seed(config.seed, number, 1 + self.ranks.rank)
        shuffler = torch.Generator().manual_seed(seed_from(config.seed, number, 0))
        size = config.batch_size * config.accumulate
        order = torch.randperm(len(self.training), generator=shuffler)
        steps = order.to(self.ranks.device, non_blocking=True).split(size)
        return steps[:-1] if config.drop_last and len(steps[-1]) < len(steps[0]) else steps

    def step(self, indices: Tensor) -> Tensor:
        """Gives the step's summed loss and its kept and observed counts, over all ranks."""
        if self.graphs is not None:
            try:
                return self.graphs.run(self._eager_step, indices)
            except graph.CaptureError as error:
                note(
                    f"steps run eagerly, because the capture of a CUDA graph failed: {error}. If "
                    "memory now runs out, run again with --no-cuda-graph"
                )
                self._give_up_graphs()
        return self._eager_step(indices)

    def _give_up_graphs(self) -> None:
        """A failed capture leaves gradients that were never computed, and a half-taken step."""
        self.graphs, state = None, self.optimizer.state_dict()
        self.network.zero_grad()
        self.optimizer = Optimizer(self.network, self.config, self.ranks.device)
        self.optimizer.load_state_dict(state)

    def _eager_step(self, indices: Tensor) -> Tensor:
        """The gradient is that of the mean over all the targets that the step keeps.

        Their count is known only at the end, so each batch divides by `max_kept` and the gradients
        are rescaled.
        """
        max_kept = len(indices) * self.training.targets_per_window
        batches = indices.split(self.config.batch_size)
        totals = torch.zeros(3, device=self.ranks.device)
        for batch in batches:
            is_last = batch is batches[-1]
            with self.ddp.no_sync() if self.ddp and not is_last else nullcontext():
                loss, kept, valid = self._forward(batch)
                self.optimizer.grad_scaler.scale(loss * (kept / max_kept)).backward()
            totals += torch.stack((loss.detach() * kept, kept, valid))
        totals = self.ranks.all_reduce(totals)
        # DistributedDataParallel has divided by the number of ranks.
        self.optimizer.step(self.ranks.world_size * max_kept / totals[1].clamp(min=1))
        return totals

    def _forward(self, indices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        shard = self.ranks.shard(indices)
        batch = self.training.batch(shard if len(shard) else indices[:1])
        if not len(shard):  # An idle rank still takes part in the all-reduce, with no weight.
            batch = batch._replace(y_mask=torch.zeros_like(batch.y, dtype=torch.bool))
        half = _HALF_DTYPES.get(self.config.precision)
        with torch.autocast(self.ranks.device.type, half) if half else nullcontext():
            output = (self.ddp or self.network)(batch.x, batch.x_mask, batch.covariates)
        return *self.objective(output.float(), batch), count_valid(batch.y, batch.y_mask)

    def validate(self) -> float:
        size = self.config.batch_size
        totals = torch.zeros(math.ceil(len(self.validation) / size), 2, device=self.ranks.device)
        outputs = predictions(self.network, self.validation, size, self.ranks)
        for index, (output, batch) in enumerate(outputs):
            count = count_valid(batch.y, batch.y_mask)
            loss = self.objective.base_loss(output, batch.y, batch.y_mask)
            totals[index] = torch.stack((loss * count, count))
        loss_sum, count = self.ranks.all_reduce(totals.cpu().double().sum(0))
        return float(loss_sum / count)

    def _stateful(self) -> dict[str, Any]:
        parts = {
            "weights": self.network.model,
            "selective": self.objective.selective,
            "estimator": self.objective.estimator,
        }
        return {name: part for name, part in parts.items() if part is not None}

    def state_dict(self) -> dict[str, Any]:
        state = {name: part.state_dict() for name, part in self._stateful().items()}
        history = [asdict(epoch) for epoch in self.history]
        return state | self.optimizer.state_dict() | {"history": history}

    def load_state_dict(self, state: dict[str, Any], best_weights: dict[str, Tensor]) -> None:
        for name, part in self._stateful().items():
            part.load_state_dict(state[name])
        self.optimizer.load_state_dict(state)
        self.history = [Epoch(**epoch) for epoch in state["history"]]
        self.best_weights = best_weights


def _copy_to_cpu(weights: dict[str, Tensor]) -> dict[str, Tensor]:
    """A weight that several blocks share is copied once."""
    copies: dict[Any, Tensor] = {}
    for weight in weights.values():
        if (key := (weight.data_ptr(), weight.shape)) not in copies:
            copies[key] = weight.to("cpu", copy=True)
    return {name: copies[weight.data_ptr(), weight.shape] for name, weight in weights.items()}
