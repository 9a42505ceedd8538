"""Selective learning in transformers' `Trainer`. Importing this needs transformers."""

from pathlib import Path
from typing import Any

import torch
from torch import nn
from transformers import Trainer, TrainerCallback
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR, get_last_checkpoint

from .._files import atomic_write
from ..nn import SelectiveLoss
from ._starts import with_starts

__all__ = ["SelectiveTrainer"]

_FOR_THE_LOSS = "start", "future_observed_mask"
_STATE_FILE = "selective_loss.pt"


class SelectiveTrainer(Trainer):
    """A `Trainer` that minimises a `SelectiveLoss`, for PatchTST, PatchTSMixer and their like.

    The model takes `past_values` and gives `prediction_outputs`, and the targets are the items'
    `future_values`. The trainer finds each window's `start`, calls `end_epoch`, and keeps the
    loss's state in its checkpoints. It honours `future_observed_mask` and the config's
    `prediction_channel_indices`. Evaluation reports the same loss over every target and, as with
    any `Trainer`, needs `label_names=["future_values"]`.

    Args:
        *args: `Trainer`'s arguments.
        criterion: The loss. If the training items have no "start", their indices serve.
        estimator: What `fit_estimator` returns, if the loss has an `anomaly_ratio`.
        **kwargs: `Trainer`'s keywords.
    """

    def __init__(
        self,
        *args: Any,
        criterion: SelectiveLoss,
        estimator: nn.Module | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        if criterion.anomaly_ratio > 0 and estimator is None:
            raise ValueError(
                "anomaly_ratio needs an estimator: pass fit_estimator's as estimator=."
            )
        self.criterion = criterion.to(self.args.device)
        self.estimator = None if estimator is None else estimator.to(self.args.device)
        dataset: Any = self.train_dataset
        if criterion.uncertainty_ratio > 0 and dataset is not None:
            has_starts = "start" in next(iter(dataset))
            self.train_dataset: Any = dataset if has_starts else with_starts(dataset)
        self.add_callback(_KeepsState(criterion))

    def _set_signature_columns_if_needed(self) -> None:
        """`Trainer` drops what the model does not take, and has no public way to keep more."""
        super()._set_signature_columns_if_needed()
        kept = [*self._signature_columns, *_FOR_THE_LOSS]
        self._signature_columns: list[str] = list(dict.fromkeys(kept))

    def compute_loss(
        self, model: nn.Module, inputs: dict[str, Any], return_outputs: bool = False, **_: Any
    ) -> Any:
        """Give the selective loss of a batch, and the model's outputs if `return_outputs`."""
        outputs = model(**{name: inputs[name] for name in inputs if name not in _FOR_THE_LOSS})
        prediction = getattr(outputs, "prediction_outputs", None)
        if not isinstance(prediction, torch.Tensor):
            raise TypeError(
                "SelectiveTrainer needs a point forecast in the model's prediction_outputs: set "
                'loss="mse" in its config, or override compute_loss.'
            )
        estimate = None
        if self.estimator is not None and model.training:
            observed = inputs.get("past_observed_mask", inputs.get("observed_mask"))
            estimate = self.estimator(inputs["past_values"], observed)
        windows = inputs["future_values"], estimate, inputs.get("future_observed_mask")
        config = getattr(self.model, "config", None)
        channels = getattr(config, "prediction_channel_indices", None) or slice(None)
        target, estimate, mask = (None if one is None else one[..., channels] for one in windows)
        self.criterion.train(model.training)
        loss = self.criterion(prediction, target, inputs.get("start"), estimate, mask)
        return (loss, outputs) if return_outputs else loss

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Train as `Trainer` does. A resumed run also takes up the loss's state."""
        folder = resume_from_checkpoint
        folder = get_last_checkpoint(self.args.output_dir) if folder is True else folder
        if folder and Path(folder, _STATE_FILE).is_file():
            state = torch.load(Path(folder, _STATE_FILE), map_location="cpu", weights_only=True)
            self.criterion.load_state_dict(state)
        return super().train(resume_from_checkpoint, *args, **kwargs)


class _KeepsState(TrainerCallback):
    def __init__(self, criterion: SelectiveLoss) -> None:
        self.criterion, self._is_amid_epoch = criterion, False

    def on_step_end(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
        self._is_amid_epoch = True
        if (
            state.epoch % 1 == 0
        ):  # This step's checkpoint is written before the epoch's end is told.
            self.on_epoch_end()

    def on_epoch_end(self, *_: Any, **__: Any) -> None:
        if self._is_amid_epoch:
            self.criterion.end_epoch()
        self._is_amid_epoch = False

    def on_save(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
        folder = Path(args.output_dir, f"{PREFIX_CHECKPOINT_DIR}-{state.global_step}")
        if args.should_save and folder.is_dir():
            with atomic_write(folder / _STATE_FILE) as file:
                torch.save(self.criterion.state_dict(), file)
