import importlib
from pathlib import Path

import numpy as np
import pytest
import torch

import tsfast
from tests.fusion.comparing import assert_same_step, fused_ops, twins

basicts = pytest.importorskip("basicts")
configs = pytest.importorskip("basicts.configs")
callbacks = pytest.importorskip("basicts.runners.callback")

REVIN = {"revin_norm", "revin_denorm"}
ALL = {*REVIN, "patch_embed", "layer_norm"}
# Fused only where torch draws no dropout masks inside them.
IN_EVAL = {"attention", "feed_forward"}
SMALL = {"hidden_size": 16, "n_heads": 2, "intermediate_size": 16, "num_layers": 1}


class Accelerate(callbacks.BasicTSCallback):
    def on_train_start(self, runner, *args, **kwargs):
        tsfast.accelerate(runner.model)


def model_and_config(name, **settings):
    package = importlib.import_module(f"basicts.models.{name}")
    config = getattr(package, f"{name}Config")(
        input_len=34, output_len=6, num_features=3, **SMALL, **settings
    )
    return getattr(package, f"{name}ForForecasting"), config


@pytest.mark.parametrize(
    ("name", "settings", "ops"),
    [
        ("PatchTST", {}, ALL),
        ("PatchTST", {"padding": False, "affine": False, "subtract_last": True}, ALL),
        ("PatchTST", {"decomp": True}, ALL),
        ("iTransformer", {}, {*REVIN, "layer_norm"}),
    ],
)
@pytest.mark.parametrize("training", [True, False])
def test_outputs_and_gradients(name, settings, ops, training):
    model, config = model_and_config(name, **settings)
    own, fused = twins(model(config).train(training))
    ops = ops if training else ops | IN_EVAL
    assert_same_step(own, fused, 2 * torch.randn(4, 34, 3) + 1, ops, and_others=True)


def test_a_short_fit_with_the_launcher(waves):
    folder = Path("datasets/waves")
    folder.mkdir(parents=True)
    for split in ("train", "val", "test"):
        np.save(folder / f"{split}_data.npy", waves)

    def fit(run, extra_callbacks):
        model, model_config = model_and_config("PatchTST")
        config = configs.BasicTSForecastingConfig(
            model=model,
            model_config=model_config,
            dataset_name="waves",
            input_len=34,
            output_len=6,
            use_timestamps=False,
            num_epochs=1,
            optimizer=torch.optim.SGD,
            optimizer_params={"lr": 1e-2},
            callbacks=extra_callbacks,
            ckpt_save_dir=run,
        )
        basicts.BasicTSLauncher.launch_training(config)
        (best,) = Path(run).rglob("*best_val*.pt")
        return torch.load(best, weights_only=False)["model_state_dict"]

    with fused_ops() as ran:
        actual = fit("fused", [Accelerate()])
    assert ran == ALL | IN_EVAL
    torch.testing.assert_close(actual, fit("own", []))
