"""Short, real fits with selective learning, in other libraries' loops."""

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import tsfast
from tsfast.selective import fit_estimator, with_starts

pytestmark = pytest.mark.filterwarnings("error:SelectiveLoss")

LOOKBACK, HORIZON = 32, 8


def cut(waves):
    windows = torch.from_numpy(waves - waves.mean(0)).unfold(0, LOOKBACK + HORIZON, 1).mT
    return windows[:, :LOOKBACK], windows[:, LOOKBACK:]


def dropped(criterion):
    return 1 - criterion.kept.item() / criterion.keep.numel()


def test_a_lightning_fit_and_its_checkpoint(waves, quiet_lightning):
    lightning = pytest.importorskip("pytorch_lightning")
    loader, shares = DataLoader(TensorDataset(*cut(waves)), 32, shuffle=True), []

    class Forecaster(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = tsfast.models.DLinear(3, LOOKBACK, HORIZON)
            self.criterion = tsfast.SelectiveLoss(len(waves), 3, 0.3, 0.25, loss="huber")
            self.estimator = fit_estimator(loader)

        def training_step(self, batch):
            x, y, start = batch
            return self.criterion(self.model(x), y, start, self.estimator(x))

        def on_train_epoch_end(self):
            self.criterion.end_epoch()

        def on_train_batch_end(self, *_):
            shares.append(dropped(self.criterion))

        def validation_step(self, batch):
            self.log("loss", self.criterion(self.model(batch[0]), batch[1]))

        def configure_optimizers(self):
            return torch.optim.Adam(self.model.parameters(), 0.01)

    module = Forecaster()
    trainer = lightning.Trainer(max_epochs=6, **quiet_lightning)
    before = trainer.validate(module, loader, verbose=False)[0]["loss"]
    trainer.fit(module, with_starts(loader), loader)
    assert trainer.callback_metrics["loss"] < before / 4
    assert shares[0] == 0.25 and np.mean(shares[-7:]) > 0.4
    trainer.save_checkpoint("fit.ckpt")
    loaded = Forecaster.load_from_checkpoint("fit.ckpt")
    assert torch.equal(loaded.criterion.uncertain, module.criterion.uncertain)


@pytest.mark.parametrize(
    ("family", "channels", "saving"), [("PatchTST", None, "epoch"), ("PatchTSMixer", [2], "steps")]
)
def test_a_transformers_fit_and_its_resumption(family, channels, saving, waves):
    transformers = pytest.importorskip("transformers")
    from tsfast.selective.trainer import SelectiveTrainer

    pairs = zip(*cut(waves), strict=True)
    data = [{"past_values": x, "future_values": y, "id": "unused"} for x, y in pairs]
    for item in data:  # Unless the mask is heeded, these would ruin the loss.
        item["future_observed_mask"] = observed = torch.rand(HORIZON, 3) > 0.05
        item["future_values"] = item["future_values"].where(observed, 100)

    def trainer(folder):
        torch.manual_seed(0)
        config = getattr(transformers, f"{family}Config")(
            num_input_channels=3,
            context_length=LOOKBACK,
            prediction_length=HORIZON,
            patch_length=8,
            patch_stride=8,
            d_model=16,
            prediction_channel_indices=channels,
        )
        arguments = transformers.TrainingArguments(
            folder,
            num_train_epochs=3,
            per_device_train_batch_size=4,
            learning_rate=0.005,
            eval_strategy=saving,  # It draws a random number, so it must precede the checkpoint.
            eval_steps=51,
            save_strategy=saving,
            save_steps=51,  # An epoch.
            label_names=["future_values"],
            use_cpu=True,
            disable_tqdm=True,
        )
        return SelectiveTrainer(
            getattr(transformers, f"{family}ForPrediction")(config),
            arguments,
            train_dataset=data,
            eval_dataset=data,
            criterion=tsfast.SelectiveLoss(len(waves), 1 if channels else 3, 0.3, 0.25),
            estimator=fit_estimator(DataLoader(data, 64)),
        )

    whole = trainer("whole")
    before = whole.evaluate()["eval_loss"]
    whole.train()
    assert whole.evaluate()["eval_loss"] < before / 2
    visited = len(data) + HORIZON - 1
    assert whole.criterion.uncertain[:visited].float().mean() == pytest.approx(0.3, abs=0.01)

    resumed = trainer("resumed")
    resumed.train("whole/checkpoint-102")
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict())


@pytest.mark.parametrize(
    ("name", "loss", "settings"),
    [
        ("NHITS", "mae", {"mlp_units": [[32, 32]] * 3}),
        ("TSMixer", "mse", {"n_series": 3, "scaler_type": "standard", "learning_rate": 0.01}),
        ("LSTM", "huber", {"recurrent": True, "h_train": HORIZON, "learning_rate": 0.01}),
    ],
)
def test_a_neuralforecast_fit_then_save_and_load(name, loss, settings, waves, quiet_lightning):
    neuralforecast = pytest.importorskip("neuralforecast")
    models, pd = pytest.importorskip("neuralforecast.models"), pytest.importorskip("pandas")
    frame = pd.DataFrame(waves).melt(var_name="unique_id", value_name="y", ignore_index=False)
    shares = []

    def note(module, *_):
        if isinstance(module, tsfast.SelectiveLoss) and module.training:
            shares.append(dropped(module))

    model = getattr(models, name)(
        HORIZON,
        LOOKBACK,
        loss=tsfast.SelectiveLoss(anomaly_ratio=0.25, loss=loss),
        max_steps=60,
        val_check_steps=20,
        windows_batch_size=64,
        **settings,
        **quiet_lightning,
    )
    forecaster = neuralforecast.NeuralForecast([model], freq=1)
    with torch.nn.modules.module.register_module_forward_hook(note):
        forecaster.fit(frame.reset_index(names="ds"), val_size=HORIZON)
    losses = [value for _, value in forecaster.models[0].train_trajectories]
    assert np.mean(losses[-5:]) < 0.7 * losses[0]
    assert len(shares) == 60 and 0.25 <= np.median(shares) < 0.3

    neuralforecast.register_loss(tsfast.SelectiveLoss)
    forecaster.save("saved")
    loaded = neuralforecast.NeuralForecast.load("saved")
    np.testing.assert_allclose(loaded.predict()[name], forecaster.predict()[name], rtol=1e-5)
    assert loaded.models[0].loss.loss == loss
