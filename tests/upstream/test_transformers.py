import pickle

import pytest
import torch

import tsfast
from tests.fusion.comparing import assert_same_step, fused_ops, twins

transformers = pytest.importorskip("transformers")

ENCODER, MIXER = {"attention", "batch_norm"}, {"layer_norm", "softmax_gate"}
OPS = {"revin_norm"}
SIZES = {
    "num_input_channels": 3,
    "context_length": 34,
    "prediction_length": 6,
    "patch_length": 8,
    "patch_stride": 4,
    "d_model": 16,
    "loss": "mse",
    "dropout": 0.1,
}


def patchtst(task="Prediction", **settings):
    config = transformers.PatchTSTConfig(
        **SIZES, num_hidden_layers=1, ffn_dim=16, positional_dropout=0.1, **settings
    )
    return getattr(transformers, f"PatchTSTFor{task}")(config)


def patchtsmixer(task="Prediction", **settings):
    config = transformers.PatchTSMixerConfig(**SIZES, num_layers=1, **settings)
    return getattr(transformers, f"PatchTSMixerFor{task}")(config)


def windows():
    return 2 * torch.randn(4, 34, 3) + 1


@pytest.mark.parametrize(
    ("build", "ops"),
    [
        (patchtst, OPS | ENCODER | {"feed_forward"}),
        (lambda: patchtst("Classification", use_cls_token=True, num_targets=2), OPS | ENCODER),
        (lambda: patchtst("Pretraining", do_mask_input=True), OPS | ENCODER),
        (lambda: patchtst(share_embedding=False), OPS | ENCODER),
        (lambda: patchtst(scaling="mean"), ENCODER),
        (patchtsmixer, OPS | MIXER),
        (lambda: patchtsmixer("Pretraining", use_positional_encoding=True), OPS | MIXER),
    ],
)
@pytest.mark.parametrize("training", [True, False])
def test_outputs_and_gradients(build, ops, training):
    own, fused = twins(build().train(training))
    assert_same_step(
        own, fused, windows(), ops, lambda model, x: model(x).to_tuple(), and_others=True
    )


@pytest.mark.parametrize("build", [patchtst, patchtsmixer])
def test_masks_autocast_and_the_returned_patches(build):
    own, fused = twins(build().eval())
    x = windows()
    for observed in (None, torch.rand_like(x) > 0.3, torch.rand_like(x)):
        actual, expected = dict(fused.model(x, observed)), dict(own.model(x, observed))
        assert {"loc", "scale", "patch_input"} <= set(expected)
        torch.testing.assert_close(actual, expected, rtol=1e-4, atol=1e-5)
    exact = own(x)[0]
    with torch.autocast("cpu"):
        actual, stock = fused(x)[0], own(x)[0]
    assert actual.dtype == stock.dtype
    assert (actual - exact).norm() <= 1.5 * (stock - exact).norm()


@pytest.mark.parametrize("build", [patchtst, patchtsmixer])
def test_report_and_checkpoints(build, tmp_path):
    own, fused = twins(build().eval())
    report = tsfast.explain(fused, windows())
    assert {entry.status for entry in report} == {"fused"}, report
    fused.save_pretrained(tmp_path)
    x = windows()
    torch.testing.assert_close(type(own).from_pretrained(tmp_path)(x)[0], own(x)[0])
    assert_same_step(
        own,
        pickle.loads(pickle.dumps(fused)),
        x,
        OPS,
        lambda model, x: model(x)[0],
        and_others=True,
    )


@pytest.mark.parametrize("build", [patchtst, patchtsmixer])
def test_a_short_fit_with_the_trainer(build, waves):
    pytest.importorskip("accelerate")
    rows = torch.from_numpy(waves).unfold(0, 40, 5).mT
    data = [{"past_values": row[:34], "future_values": row[34:]} for row in rows]

    def fit(model):
        settings = transformers.TrainingArguments(
            "run",
            max_steps=6,
            learning_rate=1e-2,
            optim="sgd",
            logging_steps=1,
            save_strategy="no",
            report_to="none",
            disable_tqdm=True,
            use_cpu=True,
        )
        trainer = transformers.Trainer(model, settings, train_dataset=data)
        trainer.train()
        return [line["loss"] for line in trainer.state.log_history[:6]], model.state_dict()

    own, fused = twins(build())
    with fused_ops() as ran:
        actual = fit(fused)
    assert ran > OPS
    torch.testing.assert_close(actual, fit(own), rtol=1e-4, atol=1e-5)
