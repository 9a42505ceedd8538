"""Each family reaches the fused ops, and keeps its results whether or not a call is fused."""

import pytest
import torch
from torch import nn

import tsfast

from . import layers
from .comparing import assert_as_accurate, assert_same_step, fused_ops, statuses, twins
from .layers import FAMILIES, LOOKBACK, VARIABLES, series


def assert_identical(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=0, equal_nan=True, check_stride=True)


@pytest.mark.parametrize("family", FAMILIES)
def test_values_gradients_and_dropout_masks_are_kept(family):
    build, make_input, ops = FAMILIES[family]
    own, fused = twins(build())
    assert "fusable" not in statuses(fused).values()
    drops = any(isinstance(part, nn.Dropout) and part.p for part in own.modules())
    assert_same_step(own, fused, make_input(), ops, and_others=drops)
    assert_same_step(own.eval(), fused.eval(), make_input(), ops)
    with tsfast.use_backend("reference"):
        assert_same_step(own, fused, make_input(), ())


@pytest.mark.parametrize("family", ["revin-last", "scaled-patches", "embedding", "patchmixer"])
def test_other_precisions_keep_their_results_and_dtypes(family):
    build, make_input, ops = FAMILIES[family]
    own, fused = twins(build().eval())
    x = make_input()
    exact = own(x)
    with torch.autocast("cpu", torch.bfloat16):
        assert_as_accurate(own, fused, x, exact, ops)
    assert_identical(fused.double()(x.double()), own.double()(x.double()))
    assert_as_accurate(own.bfloat16(), fused.bfloat16(), x.bfloat16(), exact, ops)


@pytest.mark.parametrize(
    ("layer", "names"),
    [
        (layers.Reversible, {"mean", "stdev"}),
        (lambda: layers.Reversible(subtract_last=True), {"last", "stdev"}),
        (layers.BatchNamed, {"batch_mean", "batch_std"}),
    ],
)
def test_statistics_can_be_read_and_replaced(layer, names):
    own, fused = twins(layer())
    x = series()
    with fused_ops() as ran:
        for model in (own, fused):
            model(x, "norm")
            for name in names:
                setattr(model, name, 2 * getattr(model, name))
        torch.testing.assert_close(fused(x, "denorm"), own(x, "denorm"))
    assert ran == {"revin_norm", "revin_denorm"}
    for name in names:
        torch.testing.assert_close(getattr(fused, name), getattr(own, name))


@pytest.mark.parametrize(
    "view",
    [
        lambda x: x.mT.contiguous().mT,
        lambda x: x.transpose(0, 1).contiguous().transpose(0, 1),
        lambda x: x[:, ::2],
    ],
    ids=["time-last", "time-first", "sliced"],
)
def test_revin_keeps_the_memory_layout_that_callers_view(view):
    own, fused = twins(layers.Reversible())
    x = view(series())
    with fused_ops() as ran:
        for mode in ("norm", "denorm"):
            torch.testing.assert_close(fused(x, mode), own(x, mode), check_stride=True)
    assert ran == {"revin_norm", "revin_denorm"}


@pytest.mark.parametrize("family", ["revin", "embedding", "scaled-patches", "patchmixer"])
def test_outputs_can_be_changed_in_place(family):
    build, make_input, ops = FAMILIES[family]
    own, fused = twins(build().eval())
    assert_same_step(own, fused, make_input(), ops, lambda model, x: model(x).mul_(2))


@pytest.mark.parametrize(
    ("norm_shape", "denorm_shape"),
    [
        ((4, 5, 6, VARIABLES), (4, 2, 6, VARIABLES)),
        ((LOOKBACK, VARIABLES), (LOOKBACK, VARIABLES)),
        ((4, LOOKBACK, 1), (4, 5, 1)),
    ],
)
def test_odd_ranks_and_broadcasts_keep_their_results(norm_shape, denorm_shape):
    own, fused = twins(layers.Reversible())
    for shape, mode in ((norm_shape, "norm"), (denorm_shape, "denorm")):
        x = torch.randn(shape)
        torch.testing.assert_close(fused(x, mode), own(x, mode), check_stride=True)


def test_a_narrow_forecast_still_broadcasts():
    own, fused = twins(layers.Reversible())
    x, y = series(), torch.randn(4, 5, 1)
    own(x, "norm"), fused(x, "norm")
    torch.testing.assert_close(fused(y, "denorm"), own(y, "denorm"))


def test_inverse_with_several_parameters():
    own, fused = twins(layers.WithInverse())
    x, y = series(), torch.randn(4, 5, VARIABLES, 2)
    own(x), fused(x)
    torch.testing.assert_close(fused.inverse(y), own.inverse(y))


@pytest.mark.parametrize("layer", [layers.TimeFirstEmbedding, layers.Block])
def test_unbatched_input(layer):
    own, fused = twins(layer().eval())
    x = torch.randn(6, 6)
    torch.testing.assert_close(fused(x), own(x), check_stride=True)


def test_bad_calls_raise_the_layers_own_errors():
    revin = tsfast.accelerate(layers.Reversible())
    with pytest.raises(AttributeError, match="stdev"):
        revin(series(), "denorm")
    with pytest.raises(KeyError, match="normalise"):
        revin(series(), "normalise")
    with pytest.raises(TypeError, match="mode"):
        revin(series())
    with pytest.raises(RuntimeError, match="maximum size"):
        tsfast.accelerate(layers.TimeFirstEmbedding(None))(series()[:, :2])


def test_arguments_go_by_the_layers_own_names_and_defaults():
    class Masked(layers.Reversible):
        def forward(self, values, step="norm", mask=None):
            return super().forward(values if mask is None else values * mask, step)

    own, fused = twins(Masked())
    x = series()
    assert_same_step(own, fused, x, {"revin_norm"}, lambda model, x: model(values=x))
    assert_same_step(own, fused, x, {"revin_norm"}, lambda model, x: model(x, mask=x > 0))


@pytest.mark.parametrize(
    "mask",
    [
        lambda x: (torch.rand_like(x) > 0.3).float(),
        lambda x: torch.rand_like(x) > 0.3,
        lambda x: torch.full_like(x, 0.5),
        lambda x: torch.zeros_like(x),
        lambda x: torch.ones_like(x[..., :1]),
        lambda x: torch.ones_like(x, dtype=torch.float64),
    ],
    ids=["holes", "boolean", "weights", "empty", "broadcast", "promoting"],
)
def test_scaler_masks_keep_their_meaning(mask):
    own, fused = twins(layers.WeightedScaler())
    x = series()
    x[0, 0, 0] = torch.nan
    observed = mask(x)
    assert_identical(fused(x, observed), own(x, observed))


def test_settings_changed_later_are_followed():
    own, fused = twins(layers.MixerModel())
    for model in (own, fused):
        model.revin_layer.eps, model.revin_layer.subtract_last = 0.1, True
        model.dropout.p = 0.5
        model.PatchMixer_blocks[0].Resnet[2].eval()
    assert_same_step(own, fused, series(), {*FAMILIES["patchmixer"][2], "dropout"})
    own.revin_layer.non_norm = fused.revin_layer.non_norm = True
    assert_same_step(own, fused, series(), {"patch_embed", "patch_mixer", "dropout"})


def test_a_mixer_block_is_recognised_under_other_names():
    class Renamed(nn.Module):
        def __init__(self):
            super().__init__()
            self.along, self.across = layers.Block().children()

        def forward(self, x):
            return self.across(x + self.along(x))

    assert_same_step(*twins(Renamed()), torch.randn(3, 6, 9), {"patch_mixer"})


def test_fused_dropout_keeps_the_rate_and_the_scale():
    own, fused = twins(layers.TimeFirstEmbedding(), fuse_dropout=True)
    x = torch.randn(64, LOOKBACK, VARIABLES)
    whole = own.eval()(x)
    with fused_ops() as ran:
        dropped = fused(x)
    assert ran == {"patch_embed"} and not any("dropout" in e.reason for e in tsfast.explain(fused))
    kept = dropped != 0
    assert kept.float().mean().item() == pytest.approx(0.75, abs=0.02)
    torch.testing.assert_close(dropped[kept], whole[kept] / 0.75)
    torch.testing.assert_close(fused.eval()(x), whole)
