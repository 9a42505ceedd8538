import numpy as np
import pytest
import torch

import tsfast
from tests.fusion.comparing import assert_same_step, fused_ops, twins

darts = pytest.importorskip("darts")
lightning = pytest.importorskip("pytorch_lightning")
models = pytest.importorskip("darts.models")
norms = pytest.importorskip("darts.models.components.layer_norm_variants")

REVIN = {"revin_norm", "revin_denorm"}


class Accelerate(lightning.Callback):
    def setup(self, trainer, pl_module, stage):
        tsfast.accelerate(pl_module)


@pytest.mark.parametrize("affine", [True, False])
@pytest.mark.parametrize(("parameters", "ops"), [(1, REVIN), (3, {"revin_norm"})])
def test_outputs_and_gradients(affine, parameters, ops):
    def round_trip(layer, x):
        hidden = layer(x)[:, :6].tanh() + layer.transform(x[:, 6:12])
        return layer.inverse(torch.stack([hidden] * parameters, 3))

    own, fused = twins(norms.RINorm(3, affine=affine))
    assert_same_step(own, fused, 2 * torch.randn(4, 34, 3) + 1, ops, round_trip)


@pytest.mark.parametrize(
    ("name", "settings", "ops"),
    [
        ("DLinearModel", {}, ["decompose"]),
        ("TiDEModel", {"hidden_size": 16}, ["feed_forward", "dropout"]),
        (
            "TransformerModel",
            {"d_model": 8, "num_encoder_layers": 1, "num_decoder_layers": 1},
            ["layer_norm", "feed_forward", "dropout", "multi_head_attention", "attention"],
        ),
    ],
)
def test_a_short_fit_then_save_and_load(name, settings, ops, waves, quiet_lightning):
    series = darts.TimeSeries.from_values(waves)

    def fit(callbacks):
        return getattr(models, name)(
            input_chunk_length=34,
            output_chunk_length=6,
            use_reversible_instance_norm=True,
            n_epochs=1,
            random_state=0,
            optimizer_cls=torch.optim.SGD,
            optimizer_kwargs={"lr": 1e-2},
            pl_trainer_kwargs={**quiet_lightning, "callbacks": callbacks},
            **settings,
        ).fit(series)

    with fused_ops() as ran:
        fused = fit([Accelerate()])
    assert ran == {*REVIN, *ops}
    own = fit([])
    torch.testing.assert_close(fused.model.state_dict(), own.model.state_dict())
    expected = own.predict(6).values()
    np.testing.assert_allclose(fused.predict(6).values(), expected, rtol=1e-4, atol=1e-5)
    fused.save("model.pt", clean=True)
    loaded = type(fused).load("model.pt", pl_trainer_kwargs=quiet_lightning)
    np.testing.assert_allclose(loaded.predict(6, series).values(), expected, rtol=1e-4, atol=1e-5)
